//! This is the error of work that both calls a node and commits to our log, as jobs and imports do.
//! It keeps the two kinds of failure apart, since only a failed call says anything about the node.

use crate::client::CallError;
use crate::cluster::Failure;
use crate::store::StoreError;

/// Why such work ended before its outcome was recorded. A job's task then stays due.
#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    /// Something failed on our side, or our rules denied the change.
    #[error(transparent)]
    Here(#[from] Failure),
    /// A call to the node failed, or was held back.
    #[error(transparent)]
    Call(#[from] CallError),
}

impl From<StoreError> for Interrupted {
    fn from(cause: StoreError) -> Self {
        Self::Here(cause.into())
    }
}
