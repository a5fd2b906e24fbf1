//! The audit: how fast copies are checked, and what a check proves.

pub mod consensus;
pub mod pacing;
pub mod verdict;
