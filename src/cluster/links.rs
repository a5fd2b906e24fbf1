//! [`Links`] holds the open links to other hosts and makes calls over them. `session.rs` opens and
//! closes the links.
//!
//! ractor_cluster is treated as a pipe that may lose any message. It has no flow control, so each
//! link has a budget of bytes in flight.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use ractor::rpc::CallResult;
use ractor::{ActorRef, RpcReplyPort};
use ractor_cluster::RactorClusterMessage;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::clock::Clock;
use super::condition::Condition;
use super::config::ClusterConfig;
use super::log::RaftLog;
use super::snapshot_transfers::SnapshotTransfers;
use super::trace;
use super::wire::decode;
use crate::model::encoding::serialize;
use crate::model::raft::RaftId;
use crate::model::rpc::{
    ActorRequest, Envelope, ForActor, ForRaft, Hello, HostStatus, Message, Past, RaftRequest,
    Request, WIRE_VERSION,
};
use crate::model::unavailable::Unavailable;
use crate::model::version::ClusterVersion;
use crate::store::Store;
use crate::trust::ClusterTls;
use crate::types::{HostName, NodeId, Timestamp};

/// Each link has this budget twice, once for Raft's calls and once for all others, so that neither
/// kind can starve the other.
const MAX_BYTES_IN_FLIGHT: u32 = 8 << 20;
/// Even the smallest call takes this much of the budget, which bounds the number of calls too.
const MIN_WEIGHT: u32 = 4 << 10;
const CALL_TIMEOUT: Duration = Duration::from_secs(600);
/// An announcement is forgotten after this long. `session.rs` says what an announcement is.
const MAX_ANNOUNCEMENT_AGE: Duration = Duration::from_secs(3);
/// After a restart, a host takes no part in elections until every other listed host has greeted it,
/// and so could tell it of a rollback. It waits no longer than this.
const MAX_WAIT_FOR_GREETINGS: Duration = Duration::from_secs(2);

/// The one message type that ractor_cluster carries for us. `model/rpc.rs` says what is in the bytes.
///
/// Making each actor remotable would be more direct. But ractor_cluster has no flow control, and each call
/// must pass the link's byte budget and carry an envelope, which both need one place that all calls go through.
#[derive(RactorClusterMessage)]
pub enum LinkMessage {
    #[rpc]
    Call(Vec<u8>, RpcReplyPort<Vec<u8>>),
}

/// One open connection to another host.
pub struct Link {
    /// What the peer said in its greeting.
    pub peer: Hello,
    pub closed: CancellationToken,
    /// The peer's reply to the last heartbeat.
    status: Mutex<Arc<HostStatus>>,
    agreement: Mutex<Agreement>,
    raft_budget: Arc<Semaphore>,
    other_budget: Arc<Semaphore>,
}

impl Link {
    pub fn new(peer: Hello) -> Self {
        let budget = || Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT as usize));
        let status = HostStatus { fault: peer.fault.clone(), ..HostStatus::default() };
        Self {
            peer,
            closed: CancellationToken::new(),
            status: Mutex::new(Arc::new(status)),
            agreement: Mutex::default(),
            raft_budget: budget(),
            other_budget: budget(),
        }
    }

    /// The peer's RPC server. It is looked up for each call, because a reference from an earlier
    /// session stays dead.
    pub fn gateway(&self) -> Option<ActorRef<LinkMessage>> {
        ractor::pg::get_members(&group_of(self.peer.run)).pop().map(ActorRef::from)
    }

    pub fn status(&self) -> Arc<HostStatus> {
        self.status.lock().clone()
    }

    pub fn set_status(&self, status: HostStatus) {
        *self.status.lock() = Arc::new(status);
    }

    pub fn agreement(&self) -> Agreement {
        *self.agreement.lock()
    }

    pub fn note_comparison(&self, index: u64, are_rows_alike: bool) {
        let mut agreement = self.agreement.lock();
        if are_rows_alike {
            *agreement = Agreement::UpTo(index);
        } else if !matches!(*agreement, Agreement::DiffersAt(_)) {
            *agreement = Agreement::DiffersAt(index);
        }
    }

    pub fn has_room(&self) -> bool {
        !self.status().disk_is_full
    }

    /// Whether the peer's data can be relied on.
    pub fn is_sound(&self) -> bool {
        self.status().fault.is_none()
    }

    /// Whether the peer may lead and call Member Nodes.
    pub fn is_fit(&self) -> bool {
        self.is_sound() && !self.status().clock.is_contradicted()
    }

    pub fn bytes_in_flight(&self) -> usize {
        2 * MAX_BYTES_IN_FLIGHT as usize
            - self.raft_budget.available_permits()
            - self.other_budget.available_permits()
    }
}

/// The ractor process group in which the RPC server of one run of a host is found.
pub fn group_of(run: u64) -> String {
    format!("gateway-{run:x}")
}

/// A host that has applied other entries than this one.
struct Fork {
    /// The id of the log that it had then.
    log: RaftId,
    /// The first entry that is known to differ.
    index: u64,
}

/// The links, and all that a call needs. Raft's network holds this, so it exists before Raft does.
pub struct Links {
    pub log: RaftLog,
    /// Absent on a single host.
    pub endpoint: Option<Endpoint>,
    pub condition: Condition,
    pub clock: Clock,
    pub store: Store,
    /// This host's greeting as it was at the start. `Links::hello` brings it up to date.
    hello: Hello,
    /// Until when votes wait for the other hosts' greetings. Absent if the log was in no cluster.
    greetings_awaited_until: Option<Instant>,
    is_refilling: AtomicBool,
    forks: Mutex<BTreeMap<HostName, Fork>>,
    pub open: RwLock<BTreeMap<HostName, Arc<Link>>>,
    /// The last greeting of each host that made no link, and when it came.
    announcements: Mutex<BTreeMap<HostName, (Instant, Hello)>>,
    /// Why the last link to a host ended or could not be made.
    pub link_errors: Mutex<BTreeMap<HostName, String>>,
    pub snapshot_transfers: Mutex<SnapshotTransfers>,
}

/// Where other hosts connect to this one.
pub struct Endpoint {
    pub listener: TcpListener,
    pub tls: RwLock<ClusterTls>,
}

impl Endpoint {
    async fn bind(config: &ClusterConfig) -> anyhow::Result<Self> {
        let own = config
            .hosts
            .get(&config.host)
            .with_context(|| format!("[cluster.hosts] lacks this host, {}", config.host))?;
        let address = config.listen.as_ref().unwrap_or(own);
        let listener = TcpListener::bind(address.as_str()).await.with_context(|| {
            format!("cannot listen for other hosts on {address}: set cluster.listen")
        })?;
        Ok(Self { listener, tls: RwLock::new(load_tls(config).await?) })
    }
}

pub async fn load_tls(config: &ClusterConfig) -> anyhow::Result<ClusterTls> {
    let ClusterConfig { host, ca, cert, key, .. } = config.clone();
    let (cert, key) = cert.zip(key).context("[cluster] needs cert and key")?;
    Ok(tokio::task::spawn_blocking(move || ClusterTls::load(&host, &ca, &cert, &key)).await??)
}

impl Links {
    pub async fn open(
        config: &ClusterConfig,
        node: NodeId,
        log: RaftLog,
        store: Store,
        condition: Condition,
    ) -> anyhow::Result<Self> {
        // A state that has content although no entry was applied can only come from a backup.
        let is_restored = !condition.has_spare_log
            && store.applied_index() == 0
            && store.cached().counters.iter().next().is_some();
        let is_refilling = store.folder().files_set_aside().is_some();
        let date_range = store.read(|view| view.date_range()).await;
        let last_stored = date_range.ok().map(|range| range.surely_passed);
        let endpoint =
            if config.hosts.is_empty() { None } else { Some(Endpoint::bind(config).await?) };
        let hello = Hello {
            wire_version: WIRE_VERSION,
            host: config.host.clone(),
            id: log.id(),
            cluster: None,
            listed: config.hosts.keys().cloned().collect(),
            address: config.hosts.get(&config.host).cloned(),
            is_restored,
            node,
            run: fastrand::u64(..1 << 53),
            newest_version: config.newest_version(),
            cluster_version: store.version(),
            fault: None,
            is_refilling,
            time: None,
            past: Past::default(),
        };
        Ok(Self {
            greetings_awaited_until: log.cluster().map(|_| Instant::now() + MAX_WAIT_FOR_GREETINGS),
            log,
            endpoint,
            condition,
            clock: Clock::new(last_stored.filter(|time| *time != Timestamp::default())),
            store,
            hello,
            is_refilling: AtomicBool::new(is_refilling),
            forks: Mutex::default(),
            open: RwLock::default(),
            announcements: Mutex::default(),
            link_errors: Mutex::default(),
            snapshot_transfers: Mutex::default(),
        })
    }

    /// This host's greeting without its `past`, which `Cluster::greeting` adds.
    pub fn hello(&self) -> Hello {
        Hello {
            cluster: self.log.cluster(),
            cluster_version: self.store.version(),
            fault: self.condition.fault(),
            is_refilling: self.is_refilling(),
            time: self.clock.time_to_report(),
            ..self.hello.clone()
        }
    }

    pub fn is_refilling(&self) -> bool {
        self.is_refilling.load(Ordering::Relaxed)
    }

    pub fn end_refill(&self) {
        self.is_refilling.store(false, Ordering::Relaxed);
    }

    /// Whether this host may ask for votes or give its own. See [`MAX_WAIT_FOR_GREETINGS`].
    pub fn has_waited_for_greetings(&self) -> bool {
        let is_waiting = self.greetings_awaited_until.is_some_and(|until| Instant::now() < until);
        let open = self.open.read();
        let mut others = self.hello.listed.iter().filter(|host| **host != self.hello.host);
        !is_waiting || others.all(|host| open.contains_key(host))
    }

    /// Fails if the peer has forked from this host. `fork` is the index of a fork that was just
    /// found. A fork that was found earlier stands until the peer has another log.
    pub fn refuse_if_forked(&self, peer: &Hello, fork: Option<u64>) -> anyhow::Result<()> {
        let mut forks = self.forks.lock();
        forks.retain(|host, known| *host != peer.host || known.log == peer.id);
        if let Some(index) = fork {
            forks.entry(peer.host.clone()).or_insert(Fork { log: peer.id, index });
        }
        match forks.get(&peer.host) {
            Some(Fork { index, .. }) => {
                anyhow::bail!("its log and this host's fork by entry {index}")
            }
            None => Ok(()),
        }
    }

    /// Whether this host has forked from a majority of the listed hosts.
    pub fn has_forked_from_most(&self) -> bool {
        self.forks.lock().len() * 2 > self.hello.listed.len()
    }

    /// Describes each fork for an operator.
    pub fn forks(&self) -> Vec<String> {
        let describe = |(host, Fork { index, .. }): (&HostName, &Fork)| {
            format!(
                "{host} and {} have applied different entries, by entry {index}, and each may hold acknowledged writes that the other lacks; they are kept apart until you save the one that has no majority with `d1cn backup --allow-stale FILE` and empty its data folder",
                self.hello.host
            )
        };
        self.forks.lock().iter().map(describe).collect()
    }

    pub fn envelope(&self, version: ClusterVersion) -> Envelope {
        Envelope { version, progress: self.log.progress() }
    }

    /// Takes note of the sender's progress, and gives the version and the content.
    pub fn open_envelope<'a>(
        &self,
        message: &'a [u8],
    ) -> Result<(ClusterVersion, &'a [u8]), Unavailable> {
        let (envelope, content) = Envelope::open(message)?;
        self.log.sightings().lock().advance(envelope.progress);
        Ok((envelope.version, content))
    }

    pub fn note_announcement(&self, hello: Hello) {
        self.announcements.lock().insert(hello.host.clone(), (Instant::now(), hello));
    }

    pub fn recent_announcements(&self) -> Vec<Hello> {
        let mut announcements = self.announcements.lock();
        announcements.retain(|_, (at, _)| at.elapsed() < MAX_ANNOUNCEMENT_AGE);
        announcements.values().map(|(_, hello)| hello.clone()).collect()
    }

    /// The greetings of the linked hosts, and the recent announcements of hosts that are in a cluster.
    pub fn heard(&self) -> Vec<Hello> {
        let mut heard: Vec<Hello> =
            self.open.read().values().map(|link| link.peer.clone()).collect();
        heard.extend(
            self.recent_announcements().into_iter().filter(|hello| hello.cluster.is_some()),
        );
        heard
    }

    /// The link to a host, if calls can go over it.
    pub fn to(&self, host: &HostName) -> Option<Arc<Link>> {
        self.open.read().get(host).cloned().filter(|link| link.gateway().is_some())
    }

    /// Sends a message to another host's cluster layer, and waits for the reply.
    pub async fn call<M: Message + Into<Request>>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        self.exchange(host, message.into()).await
    }

    /// Sends one of Raft's calls to the log `to` on another host.
    pub async fn call_raft<M: Message + Into<RaftRequest>>(
        &self,
        host: &HostName,
        to: RaftId,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        let request = message.into();
        self.check_raft_call(&request)?;
        if request.is_campaign() && self.clock.read().verdict.is_contradicted() {
            return Err(Unavailable::WrongClock);
        }
        let carrier = ForRaft { cluster: self.log.cluster(), to, request: Box::new(request) };
        self.exchange(host, carrier.into()).await
    }

    /// Sends a message to an actor on another host, and waits for the reply.
    pub async fn call_actor<M: Message + Into<ActorRequest>>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        let carrier = ForActor(serialize(&message.into()).into());
        let reply: Bytes = self.exchange(host, carrier.into()).await?;
        postcard::from_bytes(&reply)
            .map_err(|_| Unavailable::other(format_args!("{host} gave no answer")))
    }

    /// Sends a request once the link's budget has room for it, and decodes the reply.
    async fn exchange<Reply: DeserializeOwned>(
        &self,
        host: &HostName,
        request: Request,
    ) -> Result<Reply, Unavailable> {
        let unreachable = || Unavailable::other(format_args!("the host {host} cannot be reached"));
        let link = self.open.read().get(host).cloned().ok_or_else(unreachable)?;
        let is_raft =
            matches!(request, Request::ForRaft(_) | Request::Heartbeat(_) | Request::ReadIndex(_));
        let budget = if is_raft { &link.raft_budget } else { &link.other_budget };
        let version = self.hello.newest_version.min(link.peer.newest_version);
        let message = serialize(&(self.envelope(version), &request, trace::current()));
        let weight =
            u32::try_from(message.len()).ok().filter(|bytes| *bytes <= MAX_BYTES_IN_FLIGHT);
        let weight =
            weight.ok_or_else(|| Unavailable::other("the message is too large to send"))?;
        let room = link
            .closed
            .run_until_cancelled(budget.clone().acquire_many_owned(weight.max(MIN_WEIGHT)));
        let permit = room.await.and_then(Result::ok).ok_or_else(unreachable)?;
        let gateway = link.gateway().ok_or_else(unreachable)?;
        // A call whose caller gave up is still queued, so its task keeps the permit until it ends.
        let call = tokio::spawn(async move {
            let _permit = permit;
            link.closed
                .run_until_cancelled(
                    gateway.call(|reply| LinkMessage::Call(message, reply), Some(CALL_TIMEOUT)),
                )
                .await
        });
        match call.await {
            Ok(Some(Ok(CallResult::Success(answer)))) => {
                let (_version, reply) = self.open_envelope(&answer)?;
                decode(reply)
            }
            _ => Err(unreachable()),
        }
    }
}

/// How a peer's rows compare with this host's.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Agreement {
    #[default]
    Unknown,
    /// The rows were alike as of this entry.
    UpTo(u64),
    /// The first entry at which the rows were seen to differ.
    DiffersAt(u64),
}
