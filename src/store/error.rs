//! Why a read or a write of the store failed.

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Disk(redb::Error),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// Its blocks are sound, so it was lost or spoilt before it got there. The audit replaces it.
    #[error("a stored document cannot be read: {0}")]
    BadDocument(String),
    #[error("{0}")]
    Refused(String),
}

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(cause: E) -> Self {
        Self::Disk(cause.into())
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;
