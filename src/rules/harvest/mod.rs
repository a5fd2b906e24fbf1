//! Harvesting: when to list a node, how to read its listing, and what to take from its records.

pub mod intake;
pub mod merge;
pub mod narrowing;
pub mod schedule;
pub mod take_in;
pub mod windows;
