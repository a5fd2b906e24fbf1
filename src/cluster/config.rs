//! The `[cluster]` section.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};

use crate::rules::settings::Period;
use crate::store::ClusterVersion;
use crate::types::{HostName, Invalid, StoredText, deserialize_text};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    pub host: HostName,
    pub ca: PathBuf,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub listen: Option<Address>,
    pub heartbeat: Period,
    pub election_timeout: Period,
    pub log_entries: u64,
    /// Holds the cluster at an older version, so that hosts can still go back to an older build.
    pub max_version: Option<NonZeroU32>,
    /// Empty on a single host.
    pub hosts: BTreeMap<HostName, Address>,
    /// From `serve --alone`.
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

/// A host name or IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Address(String);

impl Address {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }

    pub fn port(&self) -> u16 {
        self.0.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(0)
    }
}

impl FromStr for Address {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_sound = |(host, port): (&str, &str)| {
            url::Host::parse(host).is_ok() && port.parse::<u16>().is_ok()
        };
        if !text.rsplit_once(':').is_some_and(is_sound) {
            return Err(Invalid::value(text, "is not an address like cn1.example.org:8445"));
        }
        Ok(Self(text.to_owned()))
    }
}

impl StoredText for Address {
    fn from_stored(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        deserialize_text(source)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
