//! Everything that hosts say to each other.
//!
//! A link begins with one [`Hello`] in each direction. After that, every exchange is a call over
//! ractor_cluster. The caller sends an [`Envelope`], a [`Request`] and an optional [`TraceId`], and gets
//! back an envelope and the reply. The three tables below list each message with the type of its reply.
//!
//! # Adding a message for an actor
//!
//! 1. Declare its struct in this file, and add a line at the end of the [`ActorRequest`] table.
//! 2. Say which actor gets it in `actors/runtime/mailboxes.rs`, and handle it in that actor. The
//!    compiler points at both places.
//! 3. Send it with `RpcClient::ask`, but only once the cluster version says that every host knows it.
//!
//! postcard identifies a variant by its position, so lines are only ever added at the end of a table,
//! and the fields of a message that has been released never change.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use openraft::alias::{SnapshotMetaOf, VoteOf};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::change::{Change, Finding};
use super::clock::ClockVerdict;
use super::command::{Command, Fence, FetchResult, Receipt};
use super::hosts::{Fault, HostAddress, LogProgress, Profile, Sightings, Starts};
use super::marks::{Hashes, Lineage};
use super::raft::{ClusterId, RaftId, Types};
use super::reports::actors::ActorView;
use super::reports::cluster::ClusterReport;
use super::reports::index::IndexStatus;
use super::unavailable::Unavailable;
use super::version::ClusterVersion;
use crate::types::{HostName, NodeId, Pid, RequestId, Timestamp};

/// The version of the greeting and the envelope. Hosts that differ in it cannot link at all, so any
/// other change gets a new `ClusterVersion` instead.
pub const WIRE_VERSION: u32 = 4;

/// A message that has a reply. Sender and receiver both take the reply's type from here.
pub trait Message: Send + 'static {
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// Makes an enum with a variant for each listed message, and gives each message its reply.
macro_rules! messages {
    ($(#[$doc:meta])* $table:ident { $($message:ident $(-> $reply:ty)?,)+ }) => {
        $(#[$doc])*
        #[derive(Serialize, Deserialize)]
        pub enum $table {
            $($message($message),)+
        }

        $(
            impl From<$message> for $table {
                fn from(message: $message) -> Self {
                    Self::$message(message)
                }
            }

            $(impl Message for $message {
                type Reply = $reply;
            })?
        )+
    };
}

messages! {
    /// What one host's cluster layer asks of another's. `cluster/serve.rs` answers these. The two
    /// without a reply of their own each carry a message of one of the other tables.
    Request {
        ForRaft,
        Propose -> Result<Committed, Unavailable>,
        ReadIndex -> Result<u64, Unavailable>,
        ForActor,
        Heartbeat -> HostStatus,
        MayRefill -> Result<(), Unavailable>,
    }
}

messages! {
    /// Raft's own calls. `cluster/serve.rs` hands them to openraft.
    RaftRequest {
        Append -> Result<AppendEntriesResponse<Types>, Unavailable>,
        PreVote -> Result<VoteResponse<Types>, Unavailable>,
        Vote -> Result<VoteResponse<Types>, Unavailable>,
        TransferLeader -> Result<TransferLeaderResponse<Types>, Unavailable>,
        SnapshotPart -> Result<(), Unavailable>,
        SnapshotEnd -> Result<SnapshotResponse<Types>, Unavailable>,
    }
}

messages! {
    /// Messages for an actor, on another host or on this one. Each struct's comment names its actor.
    ActorRequest {
        ChangeRecord -> Result<Committed, Unavailable>,
        Reread -> Option<Result<u64, Unavailable>>,
        GetTree -> AsJson<Option<ActorView>>,
        EndActor -> bool,
        ExamineDocument -> Option<Finding>,
        GetClusterReport -> Option<ClusterReport>,
        RewriteDocument -> bool,
        GetIndexStatus -> Option<IndexStatus>,
        AuditCopies -> Option<Vec<u64>>,
        HasActor -> bool,
        TryNode -> Option<bool>,
    }
}

impl RaftRequest {
    /// Whether the sender asks for votes.
    pub fn is_campaign(&self) -> bool {
        matches!(self, Self::PreVote(_) | Self::Vote(_))
    }
}

// The greeting, and what frames every call.

/// In JSON, so that hosts of any two versions can read each other's.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    pub wire_version: u32,
    pub host: HostName,
    pub id: RaftId,
    /// Absent on a host with an empty log.
    pub cluster: Option<ClusterId>,
    /// The names in its `[cluster.hosts]`.
    pub listed: BTreeSet<HostName>,
    /// Its own entry there.
    pub address: Option<HostAddress>,
    /// It started with a backup's state and no log.
    pub is_restored: bool,
    pub node: NodeId,
    /// Tells this run of the process from earlier ones.
    pub run: u64,
    #[serde(default)]
    pub newest_version: ClusterVersion,
    #[serde(default)]
    pub cluster_version: ClusterVersion,
    #[serde(default)]
    pub fault: Option<Fault>,
    /// It has set its files aside, and so must not found a cluster although its log is empty.
    #[serde(default)]
    pub is_refilling: bool,
    /// Absent if its clock has jumped.
    #[serde(default)]
    pub time: Option<Timestamp>,
    #[serde(default)]
    pub past: Past,
}

/// What two hosts need in order to notice a rollback or a fork, before Raft sees either.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Past {
    pub starts: Starts,
    pub progress: LogProgress,
    pub sightings: Sightings,
    pub lineage: Lineage,
}

/// Goes before every request and every reply.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The newest version that both ends support. What follows is encoded as that version has it.
    pub version: ClusterVersion,
    pub progress: LogProgress,
}

/// Names one HTTP request in the logs of every host that works on it. It follows the request on the
/// wire, where a host that does not expect it ignores it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TraceId(pub u64);

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

// The messages of `Request`.

/// Carries one of Raft's calls. Only the log that the sender means may answer it.
#[derive(Serialize, Deserialize)]
pub struct ForRaft {
    pub cluster: Option<ClusterId>,
    pub to: RaftId,
    pub request: Box<RaftRequest>,
}

/// Asks the leader to commit a command that touches no record.
#[derive(Serialize, Deserialize)]
pub struct Propose(pub Box<Command>);

/// What came of a command on the leader.
#[derive(Debug, Serialize, Deserialize)]
pub struct Committed {
    pub receipt: Receipt,
    /// A host that has applied the log up to this index sees the command's effect.
    pub index: u64,
}

/// Asks the leader for its commit index, which a follower must reach before it serves a current read.
#[derive(Serialize, Deserialize)]
pub struct ReadIndex;

/// Carries an encoded [`ActorRequest`]. The reply is that message's encoded reply, which is empty if the
/// actor gave none.
#[derive(Serialize, Deserialize)]
pub struct ForActor(pub Bytes);

/// Keeps a link alive, and lets two hosts compare their logs, clocks and settings.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat {
    /// The last log entry that the sender has applied.
    pub applied: u64,
}

/// What a host says of itself in reply to a [`Heartbeat`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct HostStatus {
    pub disk_is_full: bool,
    pub fault: Option<Fault>,
    /// Absent if its clock has jumped.
    pub time: Option<Timestamp>,
    pub clock: ClockVerdict,
    pub profile: Arc<Profile>,
    pub lineage: Lineage,
    /// After the last entry that both it and the asking host have applied.
    pub hashes: Option<(u64, Hashes)>,
    /// The hosts that it has found to be like itself, each up to which entry.
    pub agrees_with: BTreeMap<HostName, u64>,
}

/// A host with a fault asks the leader whether it may give up its files and be refilled.
#[derive(Serialize, Deserialize)]
pub struct MayRefill {
    pub host: HostName,
    pub fault: Fault,
}

// The messages of `RaftRequest`.

#[derive(Serialize, Deserialize)]
pub struct Append(pub AppendEntriesRequest<Types>);

#[derive(Serialize, Deserialize)]
pub struct PreVote(pub VoteRequest<Types>);

#[derive(Serialize, Deserialize)]
pub struct Vote(pub VoteRequest<Types>);

#[derive(Serialize, Deserialize)]
pub struct TransferLeader(pub TransferLeaderRequest<Types>);

/// One piece of a snapshot. An empty piece at offset 0 begins a transfer.
#[derive(Serialize, Deserialize)]
pub struct SnapshotPart {
    pub transfer: u64,
    pub offset: u64,
    pub bytes: Bytes,
}

/// Says that all pieces have been sent, and has the receiver install the snapshot.
#[derive(Serialize, Deserialize)]
pub struct SnapshotEnd {
    pub transfer: u64,
    pub vote: VoteOf<Types>,
    pub meta: SnapshotMetaOf<Types>,
}

// The messages of `ActorRequest`.

/// For the record's pid actor, by way of the pid router on the leader: decide and commit a change.
#[derive(Serialize, Deserialize)]
pub struct ChangeRecord(pub Box<ChangeRequest>);

/// A change to one record, and what is to be committed with it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChangeRequest {
    pub pid: Pid,
    pub change: Change,
    /// Present if a member actor asks, so that the change counts only while its host has the node.
    pub fence: Option<Fence>,
    /// The fetch that this change completes.
    pub fetch_result: Option<FetchResult>,
    /// The last chunk of a document that the change names.
    pub last_chunk: Option<Bytes>,
    /// Present if the change must not take effect twice.
    pub request_id: Option<RequestId>,
    /// The sender has seen the state at this log index, so no answer may come from an older state.
    pub after_index: u64,
}

impl ChangeRequest {
    pub fn new(pid: Pid, change: Change) -> Self {
        // Our own actors' changes are safe to repeat, and those of an API caller are not.
        let is_from_caller = matches!(change, Change::Edit { .. } | Change::Register { .. });
        Self {
            pid,
            change,
            fence: None,
            fetch_result: None,
            last_chunk: None,
            request_id: is_from_caller.then(RequestId::new),
            after_index: 0,
        }
    }

    pub fn with_last_chunk(self, last_chunk: Option<Bytes>) -> Self {
        Self { last_chunk, ..self }
    }
}

/// For the node's member actor: read the node's record of this pid now, and merge it. The reply is the
/// log index by which that is done. It is absent if the actor is not on this host or has no room.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reread {
    pub node: NodeId,
    pub pid: Pid,
}

/// For the node's member actor: queue these routine checks, each given by its record's row and its pid.
/// The reply has the rows of all checks that wait or run there. It is absent if the actor is not on
/// this host.
#[derive(Serialize, Deserialize)]
pub struct AuditCopies {
    pub node: NodeId,
    pub checks: Vec<(u64, Pid)>,
}

/// For the supervisor of the member actors: ping a node that another host cannot reach. The reply says
/// whether the node answered. It is absent if this host may not call the node.
#[derive(Serialize, Deserialize)]
pub struct TryNode(pub NodeId);

/// For the guardian: the host's actor tree, with at most `max_pids` of the pid actors whose name
/// contains `search`.
#[derive(Clone, Serialize, Deserialize)]
pub struct GetTree {
    pub search: String,
    pub max_pids: usize,
}

/// For the guardian: whether an actor of this name runs on the host.
#[derive(Clone, Serialize, Deserialize)]
pub struct HasActor(pub String);

/// For the guardian: end an actor, so that its supervisor restarts it. The reply says whether it was found.
#[derive(Serialize, Deserialize)]
pub struct EndActor {
    pub name: String,
    pub by_panic: bool,
}

/// For the gateway: hash this host's copy of a document, once the log is applied up to `after_index`.
/// The reply is absent if the host could not read the copy.
#[derive(Clone, Serialize, Deserialize)]
pub struct ExamineDocument {
    pub pid: Pid,
    pub after_index: u64,
}

/// For the gateway: send this host's sound copy of a document through the log again, for all hosts to
/// keep. The reply says whether that was done.
#[derive(Serialize, Deserialize)]
pub struct RewriteDocument(pub Pid);

/// For the gateway: the cluster as this host sees it. The reply is absent if its store cannot be read.
#[derive(Serialize, Deserialize)]
pub struct GetClusterReport;

/// For the gateway: how far this host's search index is. The indexer itself could not answer while it is
/// stuck or restarting. The reply is absent if the host's store cannot be read.
#[derive(Clone, Serialize, Deserialize)]
pub struct GetIndexStatus;

/// A reply that travels as JSON text, because postcard cannot carry values of unknown shape.
pub struct AsJson<T>(pub T);

impl<T: Serialize> Serialize for AsJson<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text = serde_json::to_string(&self.0).map_err(serde::ser::Error::custom)?;
        serializer.serialize_str(&text)
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for AsJson<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        serde_json::from_str(&text).map(Self).map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::encoding::serialize;

    /// Hosts are upgraded one at a time, so those of two builds must read each other's messages.
    #[test]
    fn messages_keep_their_positions_and_their_fields() {
        let node: NodeId = "N".parse().unwrap();
        let pid: Pid = "p".parse().unwrap();
        let review = Box::new(ChangeRequest::new(pid.clone(), Change::Review));
        let for_actors: [(ActorRequest, &[u8]); 11] = [
            (ChangeRecord(review).into(), b"\x00\x01p\x04\0\0\0\0\0"),
            (Reread { node: node.clone(), pid: pid.clone() }.into(), b"\x01\x01N\x01p"),
            (GetTree { search: "s".into(), max_pids: 7 }.into(), b"\x02\x01s\x07"),
            (EndActor { name: "n".into(), by_panic: true }.into(), b"\x03\x01n\x01"),
            (ExamineDocument { pid: pid.clone(), after_index: 7 }.into(), b"\x04\x01p\x07"),
            (GetClusterReport.into(), b"\x05"),
            (RewriteDocument(pid.clone()).into(), b"\x06\x01p"),
            (GetIndexStatus.into(), b"\x07"),
            (
                AuditCopies { node: node.clone(), checks: vec![(7, pid)] }.into(),
                b"\x08\x01N\x01\x07\x01p",
            ),
            (HasActor("n".into()).into(), b"\x09\x01n"),
            (TryNode(node).into(), b"\x0a\x01N"),
        ];
        for (message, bytes) in for_actors {
            assert_eq!(serialize(&message), bytes);
        }

        let part = SnapshotPart { transfer: 7, offset: 8, bytes: "x".into() };
        let for_hosts: [(Request, &[u8]); 4] = [
            (
                ForRaft { cluster: None, to: 9, request: Box::new(part.into()) }.into(),
                b"\0\0\x09\x04\x07\x08\x01x",
            ),
            (ReadIndex.into(), b"\x02"),
            (ForActor("x".into()).into(), b"\x03\x01x"),
            (Heartbeat { applied: 7 }.into(), b"\x04\x07"),
        ];
        for (message, bytes) in for_hosts {
            assert_eq!(serialize(&message), bytes);
        }
    }
}
