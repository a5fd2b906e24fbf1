//! Every change that a pid actor can be asked to make to its record, and the ways to refuse one.

use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::fetch::Objection;
use super::record::{CheckReason, Document};
use crate::types::{
    AccessPolicy, ApiError, Checksum, NodeId, Pid, ReplicaStatus, ReplicationPolicy, Subject,
    SystemMetadata, Timestamp,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Harvested(Box<Harvested>),
    Register {
        meta: Box<SystemMetadata>,
        document: Option<Document>,
        caller: Caller,
    },
    Edit {
        edit: Edit,
        caller: Caller,
        serial: Option<u64>,
    },
    /// The planner's choice, made on the record at `revision`.
    Place {
        placement: Placement,
        revision: u64,
    },
    /// Have the planner look now.
    Review,
    Request {
        target: NodeId,
    },
    Briefed {
        source: NodeId,
        targets: Vec<NodeId>,
    },
    Answered {
        target: NodeId,
        answer: ReplicateAnswer,
    },
    /// Have one copy checked, or all.
    Check {
        node: Option<NodeId>,
        reason: CheckReason,
    },
    Checked {
        node: NodeId,
        finding: Finding,
    },
    /// `serial` is absent if the notice could not be delivered.
    Notified {
        node: NodeId,
        serial: Option<u64>,
    },
    DeletedFrom {
        node: NodeId,
        deletion: Deletion,
    },
    /// `document` is absent if the fetch failed.
    Fetched {
        source: NodeId,
        document: Option<Document>,
    },
    Import {
        meta: Box<SystemMetadata>,
        document: Option<Document>,
    },
    /// Our document, written again from a host whose copy is sound.
    Rewritten(Document),
    /// The access policy of a node's record that is otherwise unreadable.
    Narrow {
        node: NodeId,
        access: AccessPolicy,
    },
    /// The node no longer has the object, and has this version that obsoletes it.
    SupersededBy(Pid),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Denial {
    /// The caller's request cannot be granted.
    #[error(transparent)]
    Api(#[from] ApiError),
    /// A harvested record cannot be taken.
    #[error("{}", .0.detail)]
    Objection(Objection),
    /// The record, or a limit, is no longer as it was when the change was prepared.
    #[error("the record changed meanwhile")]
    Outdated,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Edit {
    AccessPolicy(AccessPolicy),
    ReplicationPolicy(ReplicationPolicy),
    RightsHolder(Subject),
    /// `gone` are the objects that the record links to, and that never existed or were deleted.
    ObsoletedBy {
        successor: Pid,
        gone: Vec<Pid>,
    },
    Archive,
    /// `setReplicationStatus`.
    Report {
        node: NodeId,
        status: ReplicaStatus,
        failure: String,
    },
    Replace {
        meta: Box<SystemMetadata>,
        gone: Vec<Pid>,
    },
    PutReplica {
        node: NodeId,
        status: ReplicaStatus,
    },
    RemoveReplica(NodeId),
    Delete,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Harvested {
    pub node: NodeId,
    pub meta: SystemMetadata,
    /// The date in the listing that led us to it.
    pub listed: Option<Timestamp>,
    /// Its bytes, already checked against `meta`.
    pub document: Option<Document>,
    /// The objects that our record links to, and that never existed or were deleted.
    pub gone: Vec<Pid>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Placement {
    /// Queued copies that should not be made after all.
    pub withdraw: Vec<NodeId>,
    pub queue: Vec<PlannedCopy>,
    /// A bad replica to delete, so that its node can take a good one.
    pub clear: Option<NodeId>,
    /// A good copy to verify before any bad one is deleted.
    pub verify_first: Option<NodeId>,
    pub review_at: Option<Timestamp>,
    /// Still short, with no node to turn to; or its successor cannot take it yet.
    pub waiting: bool,
    /// A preferred node was away when the copies were placed, and has yet to get its own.
    pub awaits_preferred: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlannedCopy {
    pub target: NodeId,
    pub source: NodeId,
}

/// What came of calling `replicate`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ReplicateAnswer {
    Accepted,
    /// 409: the node knows the identifier already.
    Known,
    /// The call may or may not have arrived.
    Unknown,
    Refused(String),
    /// The node was not there to hear the request.
    Unreached(String),
}

/// What came of asking a node to delete its copy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Deletion {
    Done,
    Failed,
    /// It was not safe, or can never work.
    CalledOff {
        cause: String,
        for_good: bool,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Finding {
    /// `downloaded` if we hashed the bytes ourselves.
    Checksum {
        found: Checksum,
        downloaded: bool,
    },
    /// More or fewer bytes than the record says, by their hash if we read them all.
    WrongSize(Option<Checksum>),
    /// The node said NotFound, and again when asked for the bytes.
    Missing,
    /// The node is up but gave no answer.
    Unanswered(String),
    Outage(String),
    /// An original is missing, and a later version has taken its place.
    Superseded,
    /// An original is missing, and a harvest under way may yet bring a later version.
    Undecided,
    /// It is missing, and not in the node's listing either. Only a drain asks for that.
    Gone,
}
