//! [`Unavailable`] says why the cluster could not do what it was asked.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::types::ApiError;

/// A write that fails with this error may or may not have taken effect.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Unavailable {
    #[error("this host cannot reach a majority of the cluster")]
    NoMajority,
    #[error("the leader changed")]
    NotLeader,
    #[error("the disk is nearly full, so writes are refused until there is room")]
    DiskFull,
    #[error("{0}")]
    Other(String),
    #[error("this host's store is damaged or out of step; `d1cn problems` says more")]
    Unfit,
    #[error("this host's clock is wrong, so it takes no writes")]
    WrongClock,
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        Self::unavailable(cause)
    }
}

impl Unavailable {
    pub fn other(cause: impl fmt::Display) -> Self {
        Self::Other(cause.to_string())
    }
}
