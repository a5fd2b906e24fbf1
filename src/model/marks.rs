//! Marks: single named values in the store, each with the name that it is stored under.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::clock::Bounds;
use super::hosts::{Fault, HostAddress};
use super::raft::RaftId;
use super::reports::import::ImportProgress;
use crate::types::{HostName, NodeId, Timestamp, Window};

/// The mark under which the cluster keeps its list of hosts.
pub const ROSTER: &str = "roster";
/// The mark under which the cluster keeps the host that was last allowed to refill.
pub const REFILL: &str = "refill";

/// How far the log has been applied. The cluster gives `position` its meaning.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Applied {
    pub index: u64,
    pub position: Vec<u8>,
}

pub const APPLIED: &str = "applied";
pub const ASSIGNMENT: &str = "assignment";
pub const OVERRIDES: &str = "overrides";
pub const VERSION: &str = "cluster_version";
pub const LAST_EVENT: &str = "last_event";
pub const DATE_RANGE: &str = "date_range";

/// What the commands applied so far have said about the time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DateRange {
    /// No clock was in doubt that this time had come.
    pub surely_passed: Timestamp,
    /// No stored date was worked out from a later time than this.
    pub latest_written: Timestamp,
}

impl DateRange {
    pub fn include(&mut self, bounds: Bounds) {
        self.surely_passed = self.surely_passed.max(bounds.earliest);
        self.latest_written = self.latest_written.max(bounds.latest);
    }
}

pub const HASHES: &str = "hashes";
pub const MILESTONES: &str = "milestones";

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Hashes {
    /// Of the entries. Hosts that differ here were given different logs: the cluster has forked.
    pub log: u64,
    /// Of the rows that they wrote. Hosts that differ only here made different things of one log.
    pub rows: u64,
}

/// What is stored of the chain: its end, and enough to tell whether the next entry is a milestone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ChainEnd {
    pub hashes: Hashes,
    pub leader: (u64, u64),
    pub leader_has_written: bool,
}

/// The mark that lists the documents left out, until their checks have been ordered.
pub const LOST_DOCUMENTS: &str = "lost_documents";
/// The mark that holds `Pins`.
pub const PINS: &str = "pinned_nodes";

/// Nodes that their host could not reach, each with the host that could, and since when.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Pins(pub BTreeMap<NodeId, (HostName, Timestamp)>);

/// What operators have said with `cluster add` and `cluster remove`. It overrides the files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub added: BTreeMap<HostName, HostAddress>,
    pub removed: BTreeSet<HostName>,
}

/// The host that was last allowed to refill. That is under way while its old id still has a vote.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Refill {
    pub host: HostName,
    pub old_id: RaftId,
    pub fault: Fault,
}

pub const POLICY_MARK: &str = "planned_policy";
pub const ROUTINE_MARK: &str = "last_routine_sweep";
/// What is left to list, and the counts up to there.
pub type Bookmark = Option<(Vec<Window>, ImportProgress)>;

/// How far a host has applied, and the log's hash wherever a fork could have begun: at each
/// leader's first entry and at its first commands. With these, hosts that are far apart can compare.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    pub applied: u64,
    /// Indexes with their hashes, oldest first.
    pub milestones: Vec<(u64, u64)>,
}
