//! Refuses data that a newer release wrote.

use super::error::{Result, StoreError};
use crate::model::version::ClusterVersion;

impl ClusterVersion {
    pub fn check_supported(self) -> Result<()> {
        if self <= Self::NEWEST {
            return Ok(());
        }
        Err(StoreError::Refused(format!(
            "the data is of cluster version {self}, and this d1cn supports up to {}: run a newer one",
            Self::NEWEST
        )))
    }
}
