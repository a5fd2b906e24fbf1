//! [`ClusterConfig`] is the `[cluster]` section of the configuration file.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::hosts::HostAddress;
use crate::model::settings::Period;
use crate::model::version::ClusterVersion;
use crate::types::HostName;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    /// This host's name.
    pub host: HostName,
    pub ca: PathBuf,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    /// Where to listen for other hosts, if not on this host's address in `hosts`.
    pub listen: Option<HostAddress>,
    pub heartbeat: Period,
    pub election_timeout: Period,
    /// How many entries log compaction keeps for hosts that are behind.
    pub log_entries: u64,
    /// Holds the cluster at an older version, so that hosts can still go back to an older build.
    pub max_version: Option<NonZeroU32>,
    /// Empty on a single host.
    pub hosts: BTreeMap<HostName, HostAddress>,
    /// Set by `serve --alone`: a restored host need not wait for the other listed hosts.
    #[serde(skip)]
    pub may_found_alone: bool,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            host: HostName::first(),
            ca: "cluster-ca.crt".into(),
            cert: None,
            key: None,
            listen: None,
            heartbeat: Period(Duration::from_millis(200)),
            election_timeout: Period(Duration::from_millis(600)),
            log_entries: 10_000,
            max_version: None,
            hosts: BTreeMap::new(),
            may_found_alone: false,
        }
    }
}

impl ClusterConfig {
    /// The newest cluster version that this host will take part in.
    pub fn newest_version(&self) -> ClusterVersion {
        let allowed = self.max_version.map(|version| ClusterVersion(version.get()));
        allowed.map_or(ClusterVersion::NEWEST, |allowed| allowed.min(ClusterVersion::NEWEST))
    }
}
