//! These reports describe the hosts of the cluster, and the check of a host's store.

use serde::{Deserialize, Serialize};

use crate::model::hosts::HostAddress;
use crate::model::version::ClusterVersion;
use crate::types::{HostName, word_enum};

word_enum!(Role {
    Leader = "leader",
    Follower = "follower",
    /// Catching up; it does not vote yet.
    Learner = "learner",
    /// Listed, but not yet a member.
    Expected = "expected",
});

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ClusterReport {
    pub seen_from: HostName,
    pub leader: Option<HostName>,
    pub term: u64,
    pub applied: u64,
    pub log_entries: u64,
    #[serde(default)]
    pub version: ClusterVersion,
    pub hosts: Vec<HostReport>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HostReport {
    pub host: HostName,
    pub address: Option<HostAddress>,
    /// The identity of its log.
    pub id: Option<u64>,
    pub role: Role,
    pub reachable: bool,
    /// How many log entries the host is behind the leader. Only the leader knows.
    pub lag: Option<u64>,
    /// How many Member Nodes the host calls.
    pub nodes: usize,
    pub bytes_in_flight: usize,
    pub trouble: Option<String>,
    /// Why it may neither lead nor call Member Nodes: its data or its clock is wrong.
    #[serde(default)]
    pub unfit: Option<String>,
    /// The newest cluster version that it supports.
    #[serde(default)]
    pub newest_version: Option<ClusterVersion>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct CheckReport {
    /// The log index that the state stood at.
    pub index: u64,
    pub digest: String,
    pub records: u64,
    pub documents: u64,
    /// The first hundred faults that were found.
    pub faults: Vec<String>,
}
