//! The actor that keeps this host's search index in step with its store, and the way to search it.

pub mod actor;
pub mod handle;
