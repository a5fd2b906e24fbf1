//! The audit: how fast copies are checked, and what a check proves.

pub mod own_documents;
pub mod pacing;
pub mod verdict;
