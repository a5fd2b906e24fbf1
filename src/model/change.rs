//! These are the changes that a pid actor can be asked to make to its record, and the ways to refuse one.
//! `rules/object/change.rs` decides them.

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
    /// A node's record has been fetched.
    Harvested(Box<Harvested>),
    /// A Coordinating Node or an admin registers an object through the API.
    Register {
        meta: Box<SystemMetadata>,
        document: Option<Document>,
        caller: Caller,
    },
    /// A caller changes the record. `serial` is the `serialVersion` that the caller expects.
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
    /// Have the planner review the object now.
    Review,
    /// A queued copy is about to be requested from its target.
    Request {
        target: NodeId,
    },
    /// The source of a private object has been told that these targets will fetch from it.
    Briefed {
        source: NodeId,
        targets: Vec<NodeId>,
    },
    /// The call to `replicate` has ended.
    Answered {
        target: NodeId,
        answer: ReplicateAnswer,
    },
    /// Have the copy on this node checked, or every copy if `node` is absent.
    Check {
        node: Option<NodeId>,
        reason: CheckReason,
    },
    Checked {
        node: NodeId,
        finding: Finding,
    },
    /// A notice that named this `serialVersion` was delivered, or failed if `serial` is absent.
    Notified {
        node: NodeId,
        serial: Option<u64>,
    },
    DeletedFrom {
        node: NodeId,
        deletion: Deletion,
    },
    /// Our own copy of a document was fetched from `source`. `document` is absent if that failed.
    Fetched {
        source: NodeId,
        document: Option<Document>,
    },
    /// A record from another Coordinating Node.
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
    /// The node has dropped the object, and has this later version that obsoletes it.
    SupersededBy(Pid),
}

/// Why a change was not made.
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

/// A change that a caller asks for through the DataONE API.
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
    /// `updateSystemMetadata`. `gone` is as for `ObsoletedBy`.
    Replace {
        meta: Box<SystemMetadata>,
        gone: Vec<Pid>,
    },
    /// `updateReplicationMetadata`.
    PutReplica {
        node: NodeId,
        status: ReplicaStatus,
    },
    RemoveReplica(NodeId),
    Delete,
}

/// A record as a node gave it to us.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Harvested {
    pub node: NodeId,
    pub meta: SystemMetadata,
    /// The date in the listing that led us to it.
    pub listed: Option<Timestamp>,
    /// The object's bytes, if it is a document. They have been checked against `meta`.
    pub document: Option<Document>,
    /// The objects that our record links to, and that never existed or were deleted.
    pub gone: Vec<Pid>,
}

/// What the planner has decided for one object.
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
    /// The object is still short with no node to turn to, or the successor cannot take a copy yet.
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
    /// Deleting was not safe, or, if `for_good` is set, can never work.
    CalledOff {
        cause: String,
        for_good: bool,
    },
}

/// What a check found out about a copy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Finding {
    /// The copy's checksum. It is the node's word, unless we `downloaded` and hashed the bytes ourselves.
    Checksum { found: Checksum, downloaded: bool },
    /// There are more or fewer bytes than the record says. This has their checksum if we read them all.
    WrongSize(Option<Checksum>),
    /// The node said NotFound, and again when asked for the bytes.
    Missing,
    /// The node is up but gave no answer.
    Unanswered(String),
    /// The whole node gave no answer, which says nothing about the copy.
    Outage(String),
    /// An original is missing, and a later version has taken its place.
    Superseded,
    /// An original is missing, and a harvest under way may yet bring a later version.
    Undecided,
    /// The copy is missing, and not in the node's listing either. Only a drain looks there.
    Gone,
}
