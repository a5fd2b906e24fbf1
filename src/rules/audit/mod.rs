//! The audit: how fast copies are checked, and what a check proves.
//!
//! - [`verdict`] turns the `Finding` of one check into the copy's next state. Start here. A new kind
//!   of finding needs an arm in `apply_finding`, and perhaps one in `counts_for_node`.
//! - [`pacing`] spreads a node's routine checks over the audit period, within a budget of bytes.
//! - [`own_documents`] combines what each host found in its copy of one of our documents into one
//!   finding.

pub mod own_documents;
pub mod pacing;
pub mod verdict;
