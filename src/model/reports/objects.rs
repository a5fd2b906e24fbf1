//! The explanation of one object.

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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    OwnPolicy,
    Forbidden,
    DefaultPolicy,
    TooLargeForDefault,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Need {
    pub basis: Basis,
    /// Copies besides the original and our own, `stands_in_for_original` included.
    pub wanted: u32,
    pub stands_in_for_original: bool,
    pub verified: u32,
    pub under_way: u32,
    /// They count until the second look, or while their node is suspected, so that neither a passing
    /// fault nor one sick node starts a stampede.
    pub doubted: u32,
}
