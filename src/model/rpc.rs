//! Everything that hosts say to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use openraft::alias::{SnapshotMetaOf, VoteOf};
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::clock::ClockVerdict;
use super::command::{Command, Fence, FetchResult};
use super::hosts::{Fault, HostAddress, LogProgress, Profile, Sightings, Starts};
use super::marks::{Hashes, Lineage};
use super::raft::{ClusterId, RaftId, Types};
use super::version::ClusterVersion;
use crate::types::{HostName, NodeId, Pid, RequestId, Timestamp};

/// Of the greeting and the envelope. Hosts that differ in it cannot link at all, so anything else
/// that changes gets a new `ClusterVersion` instead.
pub const WIRE_VERSION: u32 = 4;

/// Goes before every request and every answer.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The newest that both ends support. What follows is encoded as that version has it.
    pub version: ClusterVersion,
    pub progress: LogProgress,
}

/// Sent by position: add variants at the end, and send them only on links of their version.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Only the log that the sender means may answer.
    Raft {
        cluster: Option<ClusterId>,
        to: RaftId,
        call: Box<RaftCall>,
    },
    Propose(Box<Command>),
    ReadIndex,
    Actors(Bytes),
    /// Answered with a `HostStatus`.
    Heartbeat {
        applied: u64,
    },
    /// A withdrawn host asks whether it may give up its files.
    Refill {
        host: HostName,
        fault: Fault,
    },
}

#[derive(Serialize, Deserialize)]
pub enum RaftCall {
    Append(AppendEntriesRequest<Types>),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    TakeOver(TransferLeaderRequest<Types>),
    SnapshotPart { transfer: u64, offset: u64, bytes: Bytes },
    SnapshotEnd { transfer: u64, vote: VoteOf<Types>, meta: SnapshotMetaOf<Types> },
}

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

/// A change, and what is to be committed with it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChangeRequest {
    pub pid: Pid,
    pub change: Change,
    pub fence: Option<Fence>,
    pub fetch_result: Option<FetchResult>,
    pub last_chunk: Option<Bytes>,
    pub request_id: Option<RequestId>,
    /// The sender has seen the state at this index, so no answer may come from an older one.
    pub after_index: u64,
}

impl ChangeRequest {
    pub fn new(pid: Pid, change: Change) -> Self {
        // Our own actors' changes are safe to repeat; a caller's are not.
        let request_id =
            matches!(change, Change::Edit { .. } | Change::Register { .. }).then(RequestId::new);
        Self {
            pid,
            change,
            fence: None,
            fetch_result: None,
            last_chunk: None,
            request_id,
            after_index: 0,
        }
    }

    pub fn with_last_chunk(self, last_chunk: Option<Bytes>) -> Self {
        Self { last_chunk, ..self }
    }
}

/// Sent by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum Letter {
    Change(Box<ChangeRequest>),
    Reread { node: NodeId, pid: Pid },
    Tree { search: String, max_pids: usize },
    EndActor { name: String, by_panic: bool },
    ExamineDocument { pid: Pid, after_index: u64 },
    ClusterReport,
    RewriteDocument(Pid),
    IndexStatus,
    Audit { node: NodeId, checks: Vec<(u64, Pid)> },
    HasActor(String),
    TryNode(NodeId),
}
