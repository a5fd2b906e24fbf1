//! Searching, the index behind it, and the views that are made of its fields.

mod archived;
mod fields;
mod indexing;
mod queries;
mod summaries;
mod views;
