//! What hosts send each other, in postcard.

use std::fmt;

use bytes::Bytes;
use openraft::alias::{SnapshotMetaOf, VoteOf};
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Unavailable;
pub use crate::store::encode;
use crate::store::{Command, Receipt};
use crate::types::HostName;

/// Raise this with any change to a message, a command or what `apply` makes of one.
pub const WIRE_VERSION: u32 = 3;

/// Drawn when a log is made. A host that loses its log comes back as someone else.
pub type RaftId = u64;
/// The id of the host that founded the cluster.
pub type ClusterId = u64;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub name: HostName,
    /// Empty for a host that began alone.
    pub address: String,
}

/// Commands that were proposed at the same time share one log entry.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Batch(pub Vec<Command>);

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.0.len())
    }
}

openraft::declare_raft_types!(pub Types: D = Batch, R = Vec<Receipt>, NodeId = RaftId, Node = Peer);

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
    /// Answered with whether the disk is nearly full.
    Heartbeat,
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

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unavailable> {
    postcard::from_bytes(bytes)
        .map_err(|cause| Unavailable::other(format_args!("an unreadable message: {cause}")))
}

impl Unavailable {
    pub fn other(cause: impl fmt::Display) -> Self {
        Self::Other(cause.to_string())
    }
}
