//! What hosts send each other, in postcard.

use std::fmt;

use bytes::Bytes;
use openraft::alias::{SnapshotMetaOf, VoteOf};
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Unavailable;
use super::fault::Fault;
use super::rollback::Progress;
pub use crate::store::serialize as encode;
use crate::store::{ClusterVersion, Command, EncodedCommand, Receipt};
use crate::types::HostName;

/// Of the greeting and the envelope. Hosts that differ in it cannot link at all, so anything else
/// that changes gets a new `ClusterVersion` instead.
pub const WIRE_VERSION: u32 = 4;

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
pub struct Batch {
    /// The cluster version by which they are encoded.
    pub version: ClusterVersion,
    pub commands: Vec<EncodedCommand>,
}

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.commands.len())
    }
}

openraft::declare_raft_types!(pub Types: D = Batch, R = Vec<Receipt>, NodeId = RaftId, Node = Peer);

/// Goes before every request and every answer.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    /// The newest that both ends support. What follows is encoded as that version has it.
    pub version: ClusterVersion,
    pub progress: Progress,
}

impl Envelope {
    /// Gives what follows it too.
    pub fn open(message: &[u8]) -> Result<(Self, &[u8]), Unavailable> {
        let (envelope, content) = postcard::take_from_bytes::<Self>(message).map_err(unreadable)?;
        if envelope.version > ClusterVersion::NEWEST {
            return Err(unreadable(format_args!("it is of version {}", envelope.version)));
        }
        Ok((envelope, content))
    }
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

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unavailable> {
    postcard::from_bytes(bytes).map_err(unreadable)
}

fn unreadable(cause: impl fmt::Display) -> Unavailable {
    Unavailable::other(format_args!("an unreadable message: {cause}"))
}

impl Unavailable {
    pub fn other(cause: impl fmt::Display) -> Self {
        Self::Other(cause.to_string())
    }
}
