//! The errors of a search, or of a write to the index.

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
    /// The request is not answered, for a reason that the caller is told as it stands.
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
