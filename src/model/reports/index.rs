//! These reports describe the hosts' search indexes.

use serde::{Deserialize, Serialize};

use crate::types::HostName;

#[derive(Debug, Serialize, Deserialize)]
pub struct IndexReport {
    /// The index of the host that was asked.
    #[serde(flatten)]
    pub own: IndexStatus,
    pub hosts: Vec<IndexStatus>,
    pub unreachable: Vec<HostName>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IndexStatus {
    pub host: HostName,
    pub paused: bool,
    /// While the index is rebuilt, searches may find too little.
    pub rebuilding: bool,
    pub objects: u64,
    /// Changes still to be indexed, at most.
    pub lag: u64,
    pub unparsed: u64,
    pub last_error: Option<String>,
}
