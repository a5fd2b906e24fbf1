//! [`Cluster`] puts openraft and ractor_cluster behind three operations: propose a write
//! (`forwarding.rs`, `proposer.rs`), make a read current (`barrier.rs`), and send a message to
//! another host (`links.rs`). A single host is a cluster of one voter, and runs the same code.
//!
//! This file holds the state that those operations share. The other files add methods to `Cluster`,
//! one topic each. Besides Raft's terms, they use these:
//!
//! - A host has a *fault* if its own data cannot be relied on. It is *fit* if it has no fault and
//!   its clock is not known to be wrong (`fault.rs`).
//! - A *withdrawn* host neither makes nor answers Raft's calls (`condition.rs`).
//! - A *link* is the connection between two hosts. It begins with a *greeting*, in which each host
//!   sends a `Hello` (`session.rs`, `greeting.rs`).
//! - A *sighting* is how far one host has seen another write its log (`rollback.rs`).
//! - Two hosts have *forked* if they applied different entries, and have *diverged* if they made
//!   different rows of the same entries (`compare.rs`).

mod barrier;
mod clock;
mod compaction;
mod compare;
mod condition;
mod config;
mod failure;
mod fault;
mod forwarding;
mod founding;
mod greeting;
mod handshake;
mod host_problems;
pub mod last_error;
mod leadership;
mod lease;
mod lifecycle;
mod links;
mod log;
mod machine;
mod membership;
mod migration;
mod network;
mod opening;
mod proposer;
mod recovery;
mod report;
mod rollback;
mod scrub;
mod serve;
mod session;
mod snapshot_transfers;
pub mod trace;
mod upgrade;
mod wire;

#[cfg(test)]
mod without_raft;

use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Raft, RaftMetrics};
use tempfile::TempPath;
use tokio::io::DuplexStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

pub use clock::Clock;
pub use config::ClusterConfig;
pub use failure::Failure;
pub use opening::{Offline, Opened, open, open_offline};
#[cfg(test)]
pub use without_raft::IdleRaft;

use crate::model::command::{EncodedCommand, Receipt};
use crate::model::hosts::{OtherProfiles, Profile};
use crate::model::raft::Types;
use crate::model::rpc::{ActorRequest, Message};
use crate::model::unavailable::Unavailable;
use crate::store::{self, Store};
use crate::types::HostName;
use links::Links;
use log::RaftLog;
use machine::Machine;

/// A host may call its Member Nodes for this long after it last proved to be with the majority.
pub const LEASE: Duration = Duration::from_secs(4);
/// The pause before a failed call to the leader is tried again.
const RETRY_INTERVAL: Duration = Duration::from_millis(40);
const MAX_QUEUED_PROPOSALS: usize = 4096;
const MAX_QUEUED_READERS: usize = 8192;

/// Who leads, as far as this host knows.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Leadership {
    pub leader: Option<HostName>,
    /// The term, if this host is the leader.
    pub own_term: Option<u64>,
    is_sole_voter: bool,
}

/// This host's handle to the cluster. Clones share one state.
#[derive(Clone)]
pub struct Cluster(Arc<Inner>);

struct Inner {
    config: ClusterConfig,
    store: Store,
    log: RaftLog,
    raft: Raft<Types, Machine>,
    links: Arc<Links>,
    leadership: watch::Sender<Leadership>,
    /// When the last successful read barrier began. The lease runs from that moment.
    confirmed: watch::Sender<Option<Instant>>,
    /// Whether the store had applied no entry when this host started.
    started_empty: bool,
    started: Instant,
    /// Writes are refused while the disk has less room than this.
    min_free_bytes: u64,
    /// When the disk was last seen to have room.
    had_room: parking_lot::Mutex<Option<Instant>>,
    proposals: mpsc::Sender<Proposal>,
    readers: mpsc::Sender<Reader>,
    incoming_snapshot: tokio::sync::Mutex<Option<IncomingSnapshot>>,
    /// This host's values of the settings that must be alike on every host.
    profile: parking_lot::Mutex<Arc<Profile>>,
    other_profiles: parking_lot::Mutex<Arc<OtherProfiles>>,
}

impl Cluster {
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn clock(&self) -> &Clock {
        &self.0.links.clock
    }

    pub fn host(&self) -> &HostName {
        &self.0.config.host
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.0.raft.metrics().borrow_watched().clone()
    }

    /// Sends a message to an actor on another host, and waits for the reply.
    pub async fn call_actor<M: Message + Into<ActorRequest>>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        self.0.links.call_actor(host, message).await
    }
}

/// A command that waits on the leader to be put into a log entry.
pub struct Proposal {
    pub command: EncodedCommand,
    pub reply: oneshot::Sender<Result<Receipt, Unavailable>>,
}

/// A caller that waits for a read barrier, and is told when one has been passed.
pub type Reader = oneshot::Sender<()>;

/// A snapshot that is being received. It is loaded into a new state file as its parts arrive.
pub struct IncomingSnapshot {
    /// The random id that the sender gave this transfer.
    transfer: u64,
    /// The bytes received so far, which is the offset that the next part must have.
    received: u64,
    /// The pipe from which `loader` reads.
    sink: DuplexStream,
    loader: JoinHandle<store::Result<TempPath>>,
}
