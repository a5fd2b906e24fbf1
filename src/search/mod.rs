//! The search index of one host. It is derived from the store, and can always be made anew.
//!
//! `extract` reads documents, `writer` follows the store into tantivy, and `solr` answers queries.

mod committed;
mod entry;
mod extract;
mod fields;
mod folder;
mod index;
mod links;
pub mod solr;
mod words;
mod writer;

pub use entry::entries_for;
pub use index::Index;
pub use writer::Writer;

use crate::store::StoreError;
use crate::types::{ApiError, ErrorKind};

#[derive(Debug, thiserror::Error)]
pub enum SearchError {
    #[error("the search index failed: {0}")]
    Index(#[from] tantivy::TantivyError),
    #[error("the search index failed: {0}")]
    Disk(#[from] std::io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Refused(#[from] ApiError),
}

impl From<SearchError> for ApiError {
    fn from(error: SearchError) -> Self {
        match error {
            SearchError::Refused(refusal) => refusal,
            SearchError::Store(cause) => cause.into(),
            other => ErrorKind::ServiceFailure.because(other),
        }
    }
}

pub type Result<T> = std::result::Result<T, SearchError>;
