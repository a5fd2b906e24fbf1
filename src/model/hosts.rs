//! These types hold what hosts know of each other: addresses, faults, settings and how far each has come.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

use super::problem::Cause;
use super::raft::RaftId;
use crate::types::{HostName, Invalid, StoredText, deserialize_text};

/// A host name or IP address, and a port.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct HostAddress(String);

impl HostAddress {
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

impl FromStr for HostAddress {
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

impl StoredText for HostAddress {
    fn from_stored(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for HostAddress {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        deserialize_text(source)
    }
}

impl fmt::Display for HostAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// What is wrong with a host's data.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    #[error("its store is damaged: {0}")]
    Damaged(String),
    #[error("it made something else of the log than the majority did, by entry {0}")]
    Diverged(u64),
    #[error("its data folder is older than what other hosts have seen of it: {0}")]
    RolledBack(String),
}

impl Fault {
    pub fn cause(&self) -> Cause {
        match self {
            Self::Damaged(_) => Cause::StoreDamaged,
            Self::Diverged(_) | Self::RolledBack(_) => Cause::HostDiverged,
        }
    }
}

/// The settings that must be alike on every host, by name. Secrets and files stand as digests.
pub type Profile = BTreeMap<String, String>;
/// The profile of each other host.
pub type OtherProfiles = BTreeMap<HostName, Arc<Profile>>;

/// One run of a host's process. After a rollback the numbers come again, but not the nonces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct HostRun {
    pub number: u64,
    pub nonce: u64,
}

/// How far a host had durably written its log in one run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LogProgress {
    pub run: HostRun,
    pub position: u64,
}

/// A host's last runs, oldest first, each with where it found the log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Starts(pub Vec<LogProgress>);

/// The furthest that each other host was seen to get, with the id of its log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sightings(pub BTreeMap<HostName, (RaftId, LogProgress)>);
