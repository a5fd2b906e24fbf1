//! openraft and ractor_cluster, behind three verbs: propose, read and send.
//!
//! A single host is a cluster of one voter, on the same code.

mod barrier;
mod clock;
mod compaction;
mod compare;
mod condition;
mod config;
mod failure;
mod fault;
mod findings;
mod founding;
mod greeting;
mod handshake;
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

use anyhow::Context;
use openraft::async_runtime::WatchReceiver;
use openraft::{Raft, RaftMetrics, SnapshotPolicy};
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

use crate::model::command::{Command, EncodedCommand, Receipt};
use crate::model::hosts::{OtherProfiles, Profile};
use crate::model::raft::{RaftId, Types};
use crate::model::rpc::{ActorRequest, Committed, Message, Propose};
use crate::model::unavailable::Unavailable;
use crate::store::{self, Store, StoreError, blocking};
use crate::types::{ApiError, HostName, NodeId};
use links::Links;
use log::Log;
use machine::Machine;

/// A host may call its Member Nodes for this long after it last proved to be with the majority.
pub const LEASE: Duration = Duration::from_secs(4);
/// Longer than an election takes. After that, callers are refused rather than kept waiting.
const MAX_WAIT_WITHOUT_MAJORITY: Duration = Duration::from_secs(6);
const MAX_WAIT: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_millis(40);

impl From<StoreError> for ApiError {
    fn from(cause: StoreError) -> Self {
        tracing::error!(%cause, "a query failed");
        match cause {
            // Another host can answer, and the details name files.
            StoreError::Damaged(_) => Unavailable::Unfit.into(),
            _ => crate::types::ErrorKind::ServiceFailure.because(cause),
        }
    }
}

/// Who leads, as far as this host knows.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Leadership {
    pub leader: Option<HostName>,
    /// The term, if this host is the leader.
    pub own_term: Option<u64>,
    is_sole_voter: bool,
}

#[derive(Clone)]
pub struct Cluster(Arc<Shared>);

struct Shared {
    config: ClusterConfig,
    store: Store,
    log: Log,
    raft: Raft<Types, Machine>,
    links: Arc<Links>,
    leadership: watch::Sender<Leadership>,
    /// When the last successful read barrier began.
    confirmed: watch::Sender<Option<Instant>>,
    started_empty: bool,
    started: Instant,
    min_free_bytes: u64,
    /// When the disk was last seen to have room.
    had_room: parking_lot::Mutex<Option<Instant>>,
    proposals: mpsc::Sender<Proposal>,
    readers: mpsc::Sender<Reader>,
    incoming_snapshot: tokio::sync::Mutex<Option<IncomingSnapshot>>,
    profile: parking_lot::Mutex<Arc<Profile>>,
    other_profiles: parking_lot::Mutex<Arc<OtherProfiles>>,
}

fn raft_config(config: &ClusterConfig) -> anyhow::Result<Arc<openraft::Config>> {
    let millis = |span: Duration| span.as_millis() as u64;
    let timers = openraft::Config {
        heartbeat_interval: millis(config.heartbeat.0),
        election_timeout_min: millis(config.election_timeout.0),
        election_timeout_max: millis(config.election_timeout.0) * 3 / 2,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A host whose log has gone back withdraws when it is greeted, and returns under a new id.
        allow_log_reversion: Some(false),
        // The keeper decides when to checkpoint and trim.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        ..Default::default()
    };
    Ok(Arc::new(timers.validate().context("[cluster] has timers that cannot work")?))
}

/// Raft applies what is known to be committed before this returns.
async fn start_raft(
    config: &ClusterConfig,
    node: &NodeId,
    Opened { store, log, condition }: Opened,
) -> anyhow::Result<(Raft<Types, Machine>, Arc<Links>)> {
    let machine =
        Machine { store: store.clone(), log: (!condition.has_spare_log).then(|| log.clone()) };
    let links = Arc::new(Links::open(config, node.clone(), log.clone(), store, condition).await?);
    let raft =
        Raft::new(log.id(), raft_config(config)?, network::Network(links.clone()), log, machine);
    let raft =
        raft.await.context("the log and the state in the data folder cannot be opened together")?;
    Ok((raft, links))
}

impl Cluster {
    pub async fn start(
        config: ClusterConfig,
        node: NodeId,
        opened: Opened,
        min_free_bytes: u64,
    ) -> anyhow::Result<Self> {
        let (store, cluster_id) = (opened.store.clone(), opened.log.cluster());
        let started_empty = store.applied_index() == 0;
        let (raft, links) = match start_raft(&config, &node, opened).await {
            Err(_) if store.alarm().damage().is_some() => {
                let store = store.clone();
                let opened = blocking(move || Opened::without_state(&store, cluster_id)).await?;
                start_raft(&config, &node, opened).await?
            }
            started => started?,
        };
        anyhow::ensure!(
            links.store.version() <= config.newest_version(),
            "the cluster is at version {} already, so cluster.max_version cannot be lower",
            links.store.version()
        );
        let (cluster, proposal_queue, reader_queue) =
            Self::assemble(config, raft, links, started_empty, min_free_bytes);
        cluster.join_or_found().await?;
        tokio::spawn(cluster.clone().follow_leadership());
        tokio::spawn(cluster.clone().batch_proposals(proposal_queue));
        tokio::spawn(cluster.clone().share_barriers(reader_queue));
        tokio::spawn(cluster.clone().renew_lease());
        if !cluster.0.links.condition.has_spare_log {
            tokio::spawn(cluster.clone().run_compaction());
            tokio::spawn(cluster.clone().raise_version_when_supported());
            if cluster.tls().is_some() {
                tokio::spawn(cluster.clone().save_observations_periodically());
            }
        }
        Ok(cluster)
    }

    /// With the queues of proposals and of readers, which nothing serves yet.
    fn assemble(
        config: ClusterConfig,
        raft: Raft<Types, Machine>,
        links: Arc<Links>,
        started_empty: bool,
        min_free_bytes: u64,
    ) -> (Self, mpsc::Receiver<Proposal>, mpsc::Receiver<Reader>) {
        let (proposals, proposal_queue) = mpsc::channel(MAX_QUEUED_PROPOSALS);
        let (readers, reader_queue) = mpsc::channel(MAX_QUEUED_READERS);
        let cluster = Self(Arc::new(Shared {
            raft,
            config,
            store: links.store.clone(),
            log: links.log.clone(),
            links,
            leadership: watch::Sender::default(),
            confirmed: watch::Sender::default(),
            started_empty,
            started: Instant::now(),
            min_free_bytes,
            had_room: Default::default(),
            proposals,
            readers,
            incoming_snapshot: tokio::sync::Mutex::default(),
            profile: Default::default(),
            other_profiles: Default::default(),
        }));
        (cluster, proposal_queue, reader_queue)
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn clock(&self) -> &Clock {
        &self.0.links.clock
    }

    pub fn host(&self) -> &HostName {
        &self.0.config.host
    }

    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        self.0.leadership.subscribe()
    }

    pub fn leader(&self) -> Option<HostName> {
        self.0.leadership.borrow().leader.clone()
    }

    pub fn is_leader(&self) -> bool {
        self.0.leadership.borrow().own_term.is_some()
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.0.raft.metrics().borrow_watched().clone()
    }

    async fn follow_leadership(self) {
        let mut metrics = self.0.raft.server_metrics();
        loop {
            let now = {
                let server = metrics.borrow_watched();
                let members = &server.membership_config;
                let name = |id: RaftId| members.get_node(&id).map(|peer| peer.name.clone());
                let own_term = server.state.is_leader().then(|| server.vote.leader_id.term);
                let others = server.current_leader.filter(|id| *id != server.id).and_then(name);
                Leadership {
                    leader: own_term.map(|_| self.host().clone()).or(others),
                    own_term,
                    is_sole_voter: members.voter_ids().eq([server.id]),
                }
            };
            self.0.leadership.send_if_modified(|known| {
                if known.leader != now.leader {
                    tracing::info!(
                        leader = now.leader.as_ref().map(HostName::as_str),
                        "the leader changed"
                    );
                }
                std::mem::replace(known, now) != *known
            });
            if metrics.changed().await.is_err() {
                self.0.leadership.send_replace(Leadership::default());
                return;
            }
        }
    }

    /// Commits a command that touches no record. A refusal by `apply` is an error too.
    pub async fn commit(&self, command: Command) -> Result<(), Failure> {
        Ok(self.propose(command).await??)
    }

    /// Commits a command through whichever host leads. When this returns, this host has applied it.
    pub async fn propose(&self, mut command: Command) -> Result<Receipt, Unavailable> {
        self.widen_time_bounds(&mut command);
        let attempt = |leader: Option<HostName>| async {
            match leader {
                None => {
                    Ok(Committed { receipt: self.propose_here(command.clone()).await?, index: 0 })
                }
                Some(host) => self.0.links.call(&host, Propose(Box::new(command.clone()))).await?,
            }
        };
        let Committed { receipt, index } = self.at_leader(attempt).await?;
        self.caught_up_to(index).await?;
        Ok(receipt)
    }

    /// Tries `attempt` until it works, giving it the leader's name unless that is this host.
    pub async fn at_leader<T, F>(
        &self,
        attempt: impl Fn(Option<HostName>) -> F,
    ) -> Result<T, Unavailable>
    where
        F: Future<Output = Result<T, Unavailable>>,
    {
        self.check_may_propose()?;
        let (mut leadership, mut last_cause) = (self.leadership(), None);
        let tries = self.while_in_majority(async {
            loop {
                let known = leadership.borrow_and_update().clone();
                let outcome = match (&known.leader, known.own_term) {
                    (_, Some(_)) => attempt(None).await,
                    // A frozen leader never answers, so news of another ends the wait.
                    (Some(leader), None) => tokio::select! {
                        outcome = attempt(Some(leader.clone())) => outcome,
                        _ = leadership.wait_for(|now| now.leader != known.leader) => continue,
                    },
                    (None, None) => Err(Unavailable::NoMajority),
                };
                match outcome {
                    Ok(_) | Err(Unavailable::DiskFull) => return outcome,
                    Err(cause) => last_cause = Some(cause),
                }
                let _ = tokio::time::timeout(RETRY_INTERVAL, leadership.changed()).await;
                self.check_may_propose()?;
            }
        });
        tries.await.map_err(|cause| match (cause, last_cause) {
            (Unavailable::Other(late), Some(last)) => Unavailable::Other(format!("{late}: {last}")),
            (cause, _) => cause,
        })
    }

    pub async fn caught_up_to(&self, index: u64) -> Result<(), Unavailable> {
        if self.0.store.applied_index() >= index {
            return Ok(());
        }
        self.while_in_majority(async {
            self.0.store.wait_until_applied(index).await;
            Ok(())
        })
        .await
    }

    /// Waits for `work` through an election, but not through the loss of the majority.
    fn while_in_majority<T>(
        &self,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> impl Future<Output = Result<T, Unavailable>> {
        // Held inline, it would take twice its size in every caller's future.
        self.run_while_in_majority(Box::pin(work))
    }

    async fn run_while_in_majority<T>(
        &self,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> Result<T, Unavailable> {
        let majority_lost = async {
            loop {
                let is_alone = self.0.leadership.borrow().is_sole_voter;
                match MAX_WAIT_WITHOUT_MAJORITY.checked_sub(self.out_of_touch_for()) {
                    _ if self.0.links.condition.is_withdrawn() => break,
                    _ if is_alone => tokio::time::sleep(MAX_WAIT_WITHOUT_MAJORITY).await,
                    Some(left) => tokio::time::sleep(left).await,
                    None => break,
                }
            }
        };
        tokio::select! {
            biased;
            () = majority_lost => Err(Unavailable::NoMajority),
            outcome = work => outcome,
            () = tokio::time::sleep(MAX_WAIT) => Err(Unavailable::Other("the cluster did not answer in time".into())),
        }
    }

    /// How long ago this host last knew itself to be current, or else started.
    pub fn out_of_touch_for(&self) -> Duration {
        self.0.confirmed.borrow().unwrap_or(self.0.started).elapsed()
    }

    /// Never since a start without a majority: the state may then lack what the log would replay.
    pub fn was_current_within(&self, span: Duration) -> bool {
        let was_current = self.0.confirmed.borrow().is_some_and(|at| at.elapsed() < span);
        was_current && !self.0.links.condition.is_grave()
    }

    pub fn holds_lease(&self) -> bool {
        let is_alone = self.0.leadership.borrow().is_sole_voter;
        let is_renewed =
            self.0.confirmed.borrow().is_some_and(|at| is_alone || at.elapsed() < LEASE);
        is_renewed && !self.0.links.condition.is_withdrawn()
    }

    pub fn may_call_nodes(&self) -> bool {
        self.holds_lease() && self.is_fit()
    }

    /// Fires at each renewal of the lease.
    pub fn renewals(&self) -> watch::Receiver<Option<Instant>> {
        self.0.confirmed.subscribe()
    }

    /// Sends a message to an actor on another host, and waits for the reply.
    pub async fn call_actor<M: Message + Into<ActorRequest>>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        self.0.links.call_actor(host, message).await
    }

    /// Ends only if the log or the state can no longer be written, and says why. Damage is not
    /// such a failure: `recover` deals with that.
    pub async fn failure(&self) -> String {
        let cause = self.raft_failure().await;
        if self.fault().is_some() {
            std::future::pending::<()>().await;
        }
        cause
    }

    async fn raft_failure(&self) -> String {
        let mut metrics = self.0.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return fatal.to_string();
            }
            if metrics.changed().await.is_err() {
                return "the consensus task ended".into();
            }
        }
    }

    pub async fn stop(&self) {
        let _ = self.0.raft.shutdown().await;
        if self.0.links.condition.has_spare_log {
            return;
        }
        if self.tls().is_some() {
            // If this fails, the start after this stop only knows a little less.
            let _ = self.save_observations().await;
        }
        let store = self.0.store.clone();
        if let Err(cause) = blocking(move || store.checkpoint()).await {
            tracing::warn!(%cause, "the last checkpoint failed; the log will be replayed");
        }
    }
}

pub const MAX_QUEUED_PROPOSALS: usize = 4096;

pub struct Proposal {
    pub command: EncodedCommand,
    pub reply: oneshot::Sender<Result<Receipt, Unavailable>>,
}

pub const MAX_QUEUED_READERS: usize = 8192;
pub type Reader = oneshot::Sender<()>;

/// Loaded into a new state file as its parts arrive.
pub struct IncomingSnapshot {
    transfer: u64,
    received: u64,
    sink: DuplexStream,
    loader: JoinHandle<store::Result<TempPath>>,
}
