//! Harvesting: when to list a node, how to read its listing, and what to take from its records.

pub mod fetch_state;
pub mod ingest;
pub mod merge;
pub mod narrowing;
pub mod schedule;
pub mod windows;
