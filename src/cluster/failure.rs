//! [`Failure`] says why a read or a write on this host did not succeed. This module also turns such
//! failures into DataONE's errors.

use tracing::Level;

use crate::model::change::Denial;
use crate::model::problem::Cause;
use crate::model::unavailable::Unavailable;
use crate::store::StoreError;
use crate::types::{ApiError, ErrorKind};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Failure {
    /// The level at which to log it.
    pub fn level(&self) -> Level {
        match self {
            Self::Store(_) => Level::ERROR,
            // Both are part of normal operation, and the work is simply done again.
            Self::Unavailable(Unavailable::NotLeader) | Self::Denied(Denial::Outdated) => {
                Level::DEBUG
            }
            Self::Unavailable(_) | Self::Denied(_) => Level::WARN,
        }
    }
}

impl From<Failure> for ApiError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Denied(Denial::Api(error)) => error,
            Failure::Denied(Denial::Objection(objection)) => {
                let kind = match objection.cause {
                    Cause::Conflict => ErrorKind::IdentifierNotUnique,
                    _ => ErrorKind::InvalidSystemMetadata,
                };
                kind.because(objection.detail)
            }
            Failure::Denied(outdated @ Denial::Outdated) => Self::unavailable(outdated),
            Failure::Unavailable(cause) => cause.into(),
            Failure::Store(cause) => cause.into(),
        }
    }
}

impl From<StoreError> for ApiError {
    fn from(cause: StoreError) -> Self {
        match cause {
            // The caller should try another host, and should not see the details, which name files.
            // The damage is logged once, by the recovery, and not by every request that meets it.
            StoreError::Damaged(_) => Unavailable::Unfit.into(),
            _ => {
                tracing::error!(%cause, "a query failed");
                ErrorKind::ServiceFailure.because(cause)
            }
        }
    }
}
