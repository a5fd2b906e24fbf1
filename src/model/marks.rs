//! A mark is a single named value in the store. This module has the names under which marks are
//! stored, each followed by the type of its value where that is defined here.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::clock::Bounds;
use super::hosts::{Fault, HostAddress};
use super::raft::RaftId;
use super::reports::import::ImportProgress;
use super::tables::Table;
use crate::types::{HostName, NodeId, Timestamp, Window};

/// The mark that says which host calls which node.
pub const ASSIGNMENT: &str = "assignment";
/// The mark that holds the live settings.
pub const OVERRIDES: &str = "overrides";
/// The mark that holds the cluster version.
pub const VERSION: &str = "cluster_version";
/// The mark that holds the number and the time of the last event.
pub const LAST_EVENT: &str = "last_event";
/// The mark that lists the documents which a salvage left out, until their checks have been ordered.
pub const LOST_DOCUMENTS: &str = "lost_documents";
/// The mark that holds the settings for which the planner last swept all records.
pub const POLICY_MARK: &str = "planned_policy";
/// The mark that holds the time from which the wait for the next routine sweep counts.
pub const ROUTINE_MARK: &str = "last_routine_sweep";

/// The mark that holds [`Applied`].
pub const APPLIED: &str = "applied";

/// How far the log has been applied. The cluster gives `position` its meaning.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Applied {
    pub index: u64,
    pub position: Vec<u8>,
}

/// The mark that holds the [`DateRange`].
pub const DATE_RANGE: &str = "date_range";

/// What the commands applied so far have said about the time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DateRange {
    /// The latest time that had come beyond doubt when some command was proposed.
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

/// The mark that holds the [`ChainEnd`].
pub const HASHES: &str = "hashes";

/// Two hash chains over all that a host has applied, which hosts compare with each other.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Hashes {
    /// The hash of the entries. Hosts that differ here were given different logs: the cluster has forked.
    pub log: u64,
    /// The hash of the rows that the entries wrote. Hosts that differ only here have made different
    /// things of the same log.
    pub rows: u64,
}

/// What is stored of the chain: its end, and enough to tell whether the next entry is a milestone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct ChainEnd {
    pub hashes: Hashes,
    /// The leader that made the last entry.
    pub leader: (u64, u64),
    /// Whether any entry of that leader's has held commands.
    pub leader_has_written: bool,
}

/// The mark that holds [`Lineage::milestones`].
pub const MILESTONES: &str = "milestones";

/// How far a host has applied, and the log's hash wherever a fork could have begun: at each
/// leader's first entry and at its first commands. With these, hosts that are far apart can compare.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    pub applied: u64,
    /// Indexes with their hashes, oldest first.
    pub milestones: Vec<(u64, u64)>,
}

/// The mark that holds the [`Pins`].
pub const PINS: &str = "pinned_nodes";

/// Nodes that their host could not reach, each with the host that could, and since when.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Pins(pub BTreeMap<NodeId, (HostName, Timestamp)>);

/// The mark that holds the [`Roster`].
pub const ROSTER: &str = "roster";

/// The changes that operators have made to the cluster's list of hosts, with `cluster add` and
/// `cluster remove`. They override the configuration files.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub added: BTreeMap<HostName, HostAddress>,
    pub removed: BTreeSet<HostName>,
}

/// The mark that holds the last [`Refill`].
pub const REFILL: &str = "refill";

/// The host that was last allowed to refill. The refill is under way while its old id still has a vote.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Refill {
    pub host: HostName,
    pub old_id: RaftId,
    pub fault: Fault,
}

/// The mark that holds the [`ScanPosition`] of the search for used subjects among the records and
/// reservations that are older than `Table::UsedSubjects`. It is absent once that search is done.
pub const USED_SUBJECTS_SCAN: &str = "used_subjects_scan";

/// The next row that a scan over several commands will read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ScanPosition {
    pub table: Table,
    pub key: Vec<u8>,
}

/// The mark from which an interrupted import resumes: the windows that are left to list, and the counts
/// up to there. The import chooses its name.
pub type Bookmark = Option<(Vec<Window>, ImportProgress)>;
