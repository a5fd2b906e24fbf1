//! These reports describe Member Nodes, and what losing one would cost.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::harvest::Gap;
use crate::model::registry::NodeLimits;
use crate::model::work::Lane;
use crate::types::{
    ApiVersion, BaseUrl, HostName, NodeId, NodePolicy, Pid, Subject, Timestamp, word_enum,
};

word_enum!(Health {
    Pending = "pending",
    Up = "up",
    Down = "down",
    Offline = "offline",
    Paused = "paused",
    Suspected = "suspected",
    Draining = "draining",
});

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeReport {
    pub id: NodeId,
    pub name: String,
    pub base_url: BaseUrl,
    pub subjects: Vec<Subject>,
    pub contacts: Vec<Subject>,
    pub registered: Timestamp,
    pub registrant: Option<Subject>,
    pub approved: bool,
    pub health: Health,
    pub last_error: Option<String>,
    /// A new address or new subjects that wait for approval.
    pub proposed: Option<ProposedRegistration>,
    pub version: ApiVersion,
    pub zone: Option<String>,
    pub host: Option<HostName>,
    pub limits: NodeLimits,
    pub replicate: bool,
    pub synchronize: bool,
    pub policy: NodePolicy,
    pub draining_since: Option<Timestamp>,
    pub successor: Option<NodeId>,
    pub originals: u64,
    pub replicas: u64,
    pub replica_bytes: u64,
    /// The number of good copies on the node, by the node that is their authority.
    pub holds: BTreeMap<NodeId, u64>,
    pub backlog: BTreeMap<Lane, u64>,
    pub schedule: Option<String>,
    pub last_harvest: Option<Timestamp>,
    pub last_full_harvest: Option<Timestamp>,
    pub next_harvest: Option<Timestamp>,
    pub gaps: Vec<Gap>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProposedRegistration {
    pub base_url: BaseUrl,
    pub subjects: Vec<Subject>,
}

/// Whether a node can be switched off. `rules/replication/drain.rs` makes this report.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DrainReport {
    pub objects: u64,
    pub bytes: u64,
    /// Objects that have no copy elsewhere on which we could rely now.
    pub only_copies: u64,
    /// Objects with copies still to be made, for which there is a node.
    pub to_copy: u64,
    pub bytes_to_copy: u64,
    /// Objects that need a copy which no node can take, or which their policy forbids.
    pub unplaceable: u64,
    /// Originals that keep the node as their authority, as things stand.
    pub not_handed_over: u64,
    /// Those of them that the successor will take once it is able to.
    pub awaiting_successor: u64,
    pub replication_paused: bool,
    /// Objects that the node lists, and whose record we could not fetch or had to refuse.
    #[serde(default)]
    pub unharvested: u64,
    /// Why we may not know of all that the node holds.
    #[serde(default)]
    pub harvest_doubts: Vec<String>,
    /// When the node was last listed. The report knows nothing of objects that the node has got since.
    #[serde(default)]
    pub last_listed: Option<Timestamp>,
    /// The node was listed so soon after its approval that it may have hidden private objects, which
    /// leaves no sign. A listing from this time on is free of that doubt.
    #[serde(default)]
    pub may_hide_objects_until: Option<Timestamp>,
    /// A harvest is under way, and the report will change without anyone's help.
    #[serde(default)]
    pub harvesting: bool,
    pub safe_to_switch_off: bool,
    /// The first thousand objects that still lack something, and for which nothing more is under way.
    pub left_behind: Vec<LeftBehind>,
}

impl DrainReport {
    /// Whether every object that the node holds is registered.
    pub fn is_all_known(&self) -> bool {
        self.unharvested == 0 && self.harvest_doubts.is_empty() && !self.harvesting
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LeftBehind {
    pub pid: Pid,
    pub only_copy: bool,
    pub reasons: Vec<String>,
}
