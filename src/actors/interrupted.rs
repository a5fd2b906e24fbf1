//! Why work that calls another node ended without an outcome on record.

use crate::client::CallError;
use crate::cluster::Failure;

/// Why a job ended without an outcome on record. Its task then stays due.
#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    #[error(transparent)]
    Here(#[from] Failure),
    #[error(transparent)]
    Call(#[from] CallError),
}

impl From<crate::store::StoreError> for Interrupted {
    fn from(cause: crate::store::StoreError) -> Self {
        Self::Here(cause.into())
    }
}
