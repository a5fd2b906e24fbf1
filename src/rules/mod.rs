//! Decisions as plain functions. No I/O, no async; the time is passed in.

pub mod audit;
pub mod federation;
pub mod harvest;
pub mod nodes;
pub mod object;
pub mod replication;
pub mod time;
pub mod work;

#[cfg(test)]
pub mod fixtures;
