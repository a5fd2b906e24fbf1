//! The ways in which a read or a write of the store can fail.

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// An error from redb or from the operating system.
    #[error("the store failed: {0}")]
    Disk(redb::Error),
    /// What was read is not what was written. `Alarm::watch` raises the alarm on this.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// The document's blocks are sound, so it was lost or spoilt before it reached them. The audit
    /// replaces the document.
    #[error("a stored document cannot be read: {0}")]
    BadDocument(String),
    /// Any other failure, with a whole message for the operator.
    #[error("{0}")]
    Refused(String),
}

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(cause: E) -> Self {
        Self::Disk(cause.into())
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;
