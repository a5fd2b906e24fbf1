//! The commands in the log. Stored and sent by position: add variants at the end, with the cluster
//! version that brings them in `Op::since`.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::change::Denial;
use super::clock::Bounds;
use super::encoding::{encode, serialize};
use super::event::Event;
use super::fetch::{FetchOutcome, FetchReason};
use super::harvest::HarvestChange;
use super::record::Record;
use super::registry::{Assignment, NodeChange};
use super::sweep::SweepScope;
use super::version::ClusterVersion;
use crate::types::{
    ApiError, DocumentId, ErrorKind, Format, Node, NodeId, Pid, RequestId, Timestamp,
};

/// With the commands that share its entry, this still fits in one message between hosts.
const MAX_COMMAND_BYTES: usize = 6 << 20;
pub type Receipt = Result<(), Denial>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Command {
    /// With a ticket, a repeat of a command that succeeded has no effect.
    pub request_id: Option<RequestId>,
    /// The proposer's clock, since `apply` must give the same result on every host.
    pub at: Timestamp,
    /// Present if that clock was in doubt.
    pub bounds: Option<Bounds>,
    pub fence: Option<Fence>,
    pub op: Op,
}

impl Command {
    pub fn new(op: Op) -> Self {
        Self { request_id: None, at: Timestamp::now(), bounds: None, fence: None, op }
    }

    /// For a command that must not take effect twice.
    pub fn once(op: Op) -> Self {
        Self { request_id: Some(RequestId::new()), ..Self::new(op) }
    }

    /// Refuses a command that could not be sent to every host, or read there. In the log, such a
    /// command would stop all that follow it.
    pub fn encode(&self, version: ClusterVersion) -> Result<EncodedCommand, ApiError> {
        if self.op.since() > version {
            return Err(ApiError::unavailable(format_args!(
                "this needs cluster version {}, and the cluster is at {version}: upgrade every host",
                self.op.since()
            )));
        }
        let encoded = EncodedCommand::unchecked(self);
        if encoded.0.len() > MAX_COMMAND_BYTES {
            let limit = MAX_COMMAND_BYTES >> 20;
            return Err(ErrorKind::InsufficientResources
                .because(format_args!("the change is larger than {limit} MiB")));
        }
        if let Err(cause) = postcard::from_bytes::<Self>(&encoded.0) {
            return Err(ErrorKind::InvalidRequest
                .because(format_args!("the change could not be read back: {cause}")));
        }
        Ok(encoded)
    }
}

/// The command counts only while its host still holds the node that it got in this epoch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fence {
    pub node: NodeId,
    pub epoch: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Only pid actors propose this.
    Put(Box<Put>),
    Chunk {
        document: DocumentId,
        index: u32,
        bytes: Bytes,
    },
    QueueFetches {
        node: NodeId,
        pids: Vec<(Pid, FetchReason)>,
    },
    FinishFetch(FetchResult),
    Register {
        node: Box<Node>,
        caller: Caller,
        cn: Box<Node>,
    },
    UpdateNode {
        node: Box<Node>,
        caller: Caller,
        cn: Box<Node>,
    },
    ChangeNode {
        id: NodeId,
        change: NodeChange,
    },
    RemoveNode(NodeId),
    Harvest {
        node: NodeId,
        change: HarvestChange,
    },
    Formats(Vec<Format>),
    Assign(Assignment),
    Set {
        key: String,
        value: Option<String>,
    },
    Reserve {
        id: Pid,
        caller: Caller,
    },
    StartSweep(SweepScope),
    /// `cursor` is absent at the end.
    Swept {
        scope: SweepScope,
        cursor: Option<Vec<u8>>,
    },
    /// A named value for an actor to find again.
    Mark {
        name: String,
        value: Vec<u8>,
    },
    Note(Event),
    /// Drops a bounded amount of what has outlived its use.
    Tidy {
        events_before: Timestamp,
    },
    ImportNode(Box<Node>),
    /// A `Mark` that is refused unless the stored value is still `was`.
    SwapMark {
        name: String,
        was: Option<Vec<u8>>,
        value: Vec<u8>,
    },
    /// Proposed once every host supports that version.
    RaiseVersion(ClusterVersion),
    /// Brings a bounded number of stored dates that lie ahead of the command's back to it.
    CorrectDates,
}

impl Op {
    /// The first cluster version whose hosts all know this operation.
    fn since(&self) -> ClusterVersion {
        match self {
            Self::CorrectDates => ClusterVersion::SELF_CHECKING,
            _ => ClusterVersion::FIRST,
        }
    }

    pub fn swap_mark<T: Serialize>(name: &str, was: Option<&T>, value: &T) -> Self {
        Self::SwapMark { name: name.to_owned(), was: was.map(encode), value: encode(value) }
    }

    pub fn mark(name: &str, value: &impl Serialize) -> Self {
        Self::Mark { name: name.to_owned(), value: encode(value) }
    }
}

/// A command as the log holds it. Only one that has been decoded again gets this far.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EncodedCommand(pub Bytes);

impl EncodedCommand {
    pub fn unchecked(command: &Command) -> Self {
        Self(serialize(command).into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Put {
    /// Its revision must follow the stored one.
    pub record: Record,
    pub events: Vec<Event>,
    /// The last chunk of the record's new document, so that a small one takes a single command.
    pub last_chunk: Option<Bytes>,
    pub fetch_result: Option<FetchResult>,
    pub bad_original: Option<String>,
    pub caps: Caps,
}

/// The most copies that may be requested and unreported at once.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Caps {
    pub per_target: u32,
    pub per_source: u32,
}

/// What came of a fetch or a complaint.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FetchResult {
    pub node: NodeId,
    pub pid: Pid,
    pub generation: Option<u64>,
    pub outcome: FetchOutcome,
}
