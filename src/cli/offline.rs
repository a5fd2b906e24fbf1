//! `backup --offline` and `check --offline` both read a stopped host's data folder through this
//! module.

use std::sync::Arc;

use crate::cluster::{Offline, open_offline};
use crate::config::Config;
use crate::store::{DataFolder, Result, StoreError};

pub fn open(config: &Config) -> Result<Offline> {
    let path = config.data_dir();
    // This is checked first, because `DataFolder::open` creates a folder that does not exist.
    if !["FORMAT", "state.redb"].iter().any(|name| path.join(name).exists()) {
        return Err(StoreError::Refused(format!("{} holds no d1cn data", path.display())));
    }
    open_offline(Arc::new(DataFolder::open(path)?), config.store.cache.0 as usize)
}

/// What is wrong with the log, and what that means for the state that was read.
pub fn shortfall(host: &Offline) -> Option<String> {
    let reached = host.store.applied_index();
    let consequence = if host.is_complete {
        "no write is missing from the state because of this".to_owned()
    } else {
        format!("acknowledged writes after log entry {reached} may be missing from the state")
    };
    host.fault.as_ref().map(|fault| format!("{fault}; {consequence}"))
}
