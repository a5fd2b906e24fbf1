//! These reports explain one object. `rules/object/explain.rs` makes the explanation.

use serde::{Deserialize, Serialize};

use crate::model::event::EventKind;
use crate::model::record::Safety;
use crate::types::{FormatId, NodeId, Pid, ReplicaStatus, Subject, Timestamp, word_enum};

#[derive(Debug, Serialize, Deserialize)]
pub struct ObjectReport {
    #[serde(flatten)]
    pub explanation: Explanation,
    pub history: Vec<HistoryEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HistoryEntry {
    pub time: Timestamp,
    pub event: EventKind,
    pub node: Option<NodeId>,
    pub subject: Option<Subject>,
    pub detail: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Explanation {
    pub pid: Pid,
    pub series: Option<Pid>,
    pub format: FormatId,
    pub size: u64,
    pub checksum: String,
    pub rights_holder: Subject,
    pub public: bool,
    pub authority: Option<NodeId>,
    pub serial_version: u64,
    pub deleted: bool,
    pub safety: Safety,
    pub need: Need,
    pub why: String,
    pub notes: Vec<String>,
    pub copies: Vec<CopyReport>,
    pub other_nodes: Vec<NodeVerdict>,
    pub next: Vec<NextStep>,
}

word_enum!(CopyRole { Original = "original", Replica = "replica", Own = "coordinating_node" });

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CopyReport {
    pub node: NodeId,
    pub role: CopyRole,
    pub status: ReplicaStatus,
    pub detail: String,
    pub last_success: Option<Timestamp>,
    pub last_download: Option<Timestamp>,
    pub last_attempt: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeVerdict {
    pub node: NodeId,
    pub eligible: bool,
    pub reason: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NextStep {
    /// Absent if it waits for something to change.
    pub at: Option<Timestamp>,
    pub what: String,
}

/// Where the number of replicas that an object should have comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    OwnPolicy,
    Forbidden,
    DefaultPolicy,
    TooLargeForDefault,
}

/// How many replicas an object should have, and how many it has. `rules/replication/need.rs` counts them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    pub basis: Basis,
    /// The copies wanted besides the original and our own, including the one for
    /// `stands_in_for_original`.
    pub wanted: u32,
    /// One more replica is wanted, because the original is bad, absent, offline or draining.
    pub stands_in_for_original: bool,
    pub verified: u32,
    pub under_way: u32,
    /// Doubted copies count until their second check, or while their node is suspected, so that neither a
    /// passing fault nor one faulty node sets off a flood of new copies.
    pub doubted: u32,
}
