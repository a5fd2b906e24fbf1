//! These are the commands in the Raft log, through which every change to the state is made.
//!
//! Variants are stored and sent by position. Add a new one at the end, and name the cluster version that
//! brings it in `Op::since`.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::change::Denial;
use super::clock::Bounds;
use super::encoding::{encode, serialize};
use super::event::Event;
use super::fetch::{FetchOutcome, FetchReason};
use super::harvest::HarvestChange;
use super::identity::IdentityRequest;
use super::record::Record;
use super::registry::{Assignment, NodeChange};
use super::sign_in::{SecretDigest, SignIn};
use super::sweep::SweepScope;
use super::version::ClusterVersion;
use crate::types::{
    ApiError, DocumentId, ErrorKind, Format, Node, NodeId, Pid, RequestId, Subject, Timestamp,
};

/// With the commands that share its entry, this still fits in one message between hosts.
const MAX_COMMAND_BYTES: usize = 6 << 20;

/// What `apply` made of a command.
pub type Receipt = Result<(), Denial>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Command {
    /// With a request id, a repeat of a command that succeeded has no effect.
    pub request_id: Option<RequestId>,
    /// The proposer's clock, since `apply` must give the same result on every host.
    pub at: Timestamp,
    /// The range of the true time, if the proposer's clock was in doubt.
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
        self.op.check_known_in(version)?;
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

/// A command with a fence counts only if the node is still assigned as it was in this epoch. So a host
/// that has lost the node to another cannot go on writing for it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fence {
    pub node: NodeId,
    pub epoch: u64,
}

/// What a command does.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Writes a record. Only pid actors propose this.
    Put(Box<Put>),
    /// Stores one chunk of a document, ahead of the record that will name it.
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
    /// Changes a live setting, or removes its override if `value` is absent.
    Set {
        key: String,
        value: Option<String>,
    },
    Reserve {
        id: Pid,
        caller: Caller,
    },
    StartSweep(SweepScope),
    /// Records how far a sweep has come. `cursor` is absent at the end.
    Swept {
        scope: SweepScope,
        cursor: Option<Vec<u8>>,
    },
    /// Stores a named value for an actor to find again.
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
    /// Changes an account, a link or a group.
    Identity(Box<IdentityRequest>),
    /// Takes a bounded step of the scan that `USED_SUBJECTS_SCAN` describes.
    ScanForUsedSubjects,
    SignIn(Box<SignIn>),
    SignOut {
        subject: Subject,
        session: SecretDigest,
    },
    /// The node has answered a ping for the first time.
    NodeAnswered(NodeId),
}

impl Op {
    /// The first cluster version whose hosts all know this operation.
    pub fn since(&self) -> ClusterVersion {
        match self {
            Self::CorrectDates => ClusterVersion::SELF_CHECKING,
            Self::Identity(_)
            | Self::ScanForUsedSubjects
            | Self::SignIn(_)
            | Self::SignOut { .. }
            | Self::NodeAnswered(_) => ClusterVersion::ACCOUNTS,
            _ => ClusterVersion::FIRST,
        }
    }

    pub fn check_known_in(&self, version: ClusterVersion) -> Result<(), ApiError> {
        let needed = self.since();
        if needed > version {
            return Err(ApiError::unavailable(format_args!(
                "this needs cluster version {needed}, and the cluster is at {version}: upgrade every host"
            )));
        }
        Ok(())
    }

    pub fn swap_mark<T: Serialize>(name: &str, was: Option<&T>, value: &T) -> Self {
        Self::SwapMark { name: name.to_owned(), was: was.map(encode), value: encode(value) }
    }

    pub fn mark(name: &str, value: &impl Serialize) -> Self {
        Self::Mark { name: name.to_owned(), value: encode(value) }
    }
}

/// A command as the log holds it. [`Command::encode`] makes sure that it can be decoded again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct EncodedCommand(pub Bytes);

impl EncodedCommand {
    /// Encodes a command without the checks of [`Command::encode`].
    pub fn unchecked(command: &Command) -> Self {
        Self(serialize(command).into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A new revision of a record, with all that must be written together with it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Put {
    /// Its revision must follow the stored one.
    pub record: Record,
    pub events: Vec<Event>,
    /// The last chunk of the record's new document, so that a small one takes a single command.
    pub last_chunk: Option<Bytes>,
    /// The result of the fetch that brought this change, if one did.
    pub fetch_result: Option<FetchResult>,
    /// Why the original is bad, if its node is to get a complaint about that.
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
    /// The generation of the fetch that was attempted, if there was one.
    pub generation: Option<u64>,
    pub outcome: FetchOutcome,
}
