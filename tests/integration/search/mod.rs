//! Searching, and the index behind it.

mod indexing;
mod queries;
