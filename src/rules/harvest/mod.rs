//! Harvesting: when to list a node, how to read its listing, and what to take from its records.
//!
//! Read the files in the order in which an object passes through them:
//!
//! 1. [`schedule`] says when a node is next listed, and over which dates.
//! 2. [`windows`] turns those dates into calls to `listObjects`, and copes with bad paging.
//! 3. [`fetch_state`] says which entries are news, and tracks the fetch or refusal of each.
//! 4. [`ingest`] decides what a fetched record means for ours, by which node it came from.
//! 5. [`merge`] does that field by field for a record from the authority. A new field of system
//!    metadata is a variant of `Field` and a line in `differences`. If updates may not change it,
//!    it also goes into `forbidden_changes` and `restore`.
//! 6. [`narrowing`] takes from a refused record only what restricts access.

pub mod fetch_state;
pub mod ingest;
pub mod merge;
pub mod narrowing;
pub mod schedule;
pub mod windows;
