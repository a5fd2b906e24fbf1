//! The links to other hosts, and calls over them. ractor_cluster is treated as a lossy pipe.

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
use super::log::Log;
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

/// For each link, once for Raft and once for all else, so that neither can use up the other's room.
const MAX_BYTES_IN_FLIGHT: u32 = 8 << 20;
/// What even the smallest call counts as, which bounds their number too.
const MIN_WEIGHT: u32 = 4 << 10;
const CALL_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_ANNOUNCEMENT_AGE: Duration = Duration::from_secs(3);
/// After a restart, a host votes only once all others could tell it of a rollback, or after this long.
const MAX_WAIT_FOR_GREETINGS: Duration = Duration::from_secs(2);

/// The one message type that ractor_cluster carries for us. `model/rpc.rs` says what is in the bytes.
///
/// Making each actor remotable would be more direct. But ractor_cluster has no flow control, and each call
/// must pass the link's byte budget and carry an envelope, which both need one place that all calls go through.
#[derive(RactorClusterMessage)]
pub enum Remote {
    #[rpc]
    Call(Vec<u8>, RpcReplyPort<Vec<u8>>),
}

pub struct Link {
    pub peer: Hello,
    pub closed: CancellationToken,
    /// As of its last heartbeat.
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

    /// Looked up for each call: a reference from an earlier session stays dead.
    pub fn gateway(&self) -> Option<ActorRef<Remote>> {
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
        *agreement = match *agreement {
            _ if are_rows_alike => Agreement::UpTo(index),
            first @ Agreement::DiffersAt(_) => first,
            _ => Agreement::DiffersAt(index),
        };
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

pub fn group_of(run: u64) -> String {
    format!("gateway-{run:x}")
}

pub struct Links {
    pub log: Log,
    /// Absent on a single host.
    pub endpoint: Option<Endpoint>,
    pub condition: Condition,
    pub clock: Clock,
    pub store: Store,
    hello: Hello,
    /// Until when votes wait for the other hosts' greetings. Absent if the log was in no cluster.
    greetings_awaited_until: Option<Instant>,
    is_refilling: AtomicBool,
    /// The hosts that have applied other entries than this one: their ids, and the first such entry.
    forks: Mutex<BTreeMap<HostName, (RaftId, u64)>>,
    pub open: RwLock<BTreeMap<HostName, Arc<Link>>>,
    /// What was said, and when, in greetings that made no link.
    announcements: Mutex<BTreeMap<HostName, (Instant, Hello)>>,
    /// Why the last link to a host ended or could not be made.
    pub link_errors: Mutex<BTreeMap<HostName, String>>,
    pub snapshot_transfers: Mutex<SnapshotTransfers>,
}

pub struct Endpoint {
    pub listener: TcpListener,
    pub tls: RwLock<ClusterTls>,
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
        log: Log,
        store: Store,
        condition: Condition,
    ) -> anyhow::Result<Self> {
        let is_restored = !condition.has_spare_log
            && store.applied_index() == 0
            && store.cached().counters.iter().next().is_some();
        let is_refilling = store.folder().files_set_aside().is_some();
        let last_stored =
            store.read(|view| view.date_range()).await.ok().map(|it| it.surely_passed);
        let mut endpoint = None;
        if !config.hosts.is_empty() {
            let own = config
                .hosts
                .get(&config.host)
                .with_context(|| format!("[cluster.hosts] lacks this host, {}", config.host))?;
            let address = config.listen.as_ref().unwrap_or(own);
            let listener = TcpListener::bind(address.as_str()).await;
            let listener = listener.with_context(|| {
                format!("cannot listen for other hosts on {address}: set cluster.listen")
            })?;
            endpoint = Some(Endpoint { listener, tls: RwLock::new(load_tls(config).await?) });
        }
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

    /// Without its past, which only a greeting needs.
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

    /// Whether this host may ask for votes or give its own.
    pub fn has_waited_for_greetings(&self) -> bool {
        let is_waiting = self.greetings_awaited_until.is_some_and(|until| Instant::now() < until);
        let open = self.open.read();
        let mut others = self.hello.listed.iter().filter(|host| **host != self.hello.host);
        !is_waiting || others.all(|host| open.contains_key(host))
    }

    /// `fork` is one that was just found. An earlier one stands until that host has another log.
    pub fn refuse_if_forked(&self, peer: &Hello, fork: Option<u64>) -> anyhow::Result<()> {
        let mut forks = self.forks.lock();
        forks.retain(|host, (id, _)| *host != peer.host || *id == peer.id);
        if let Some(index) = fork {
            forks.entry(peer.host.clone()).or_insert((peer.id, index));
        }
        match forks.get(&peer.host) {
            Some((_, index)) => anyhow::bail!("its log and this host's fork by entry {index}"),
            None => Ok(()),
        }
    }

    pub fn has_forked_from_most(&self) -> bool {
        self.forks.lock().len() * 2 > self.hello.listed.len()
    }

    pub fn forks(&self) -> Vec<String> {
        let describe = |(host, (_, index)): (&HostName, &(RaftId, u64))| {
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

    /// What the hosts that are linked have said of themselves, and those in a cluster that have only knocked.
    pub fn heard(&self) -> Vec<Hello> {
        let linked: Vec<Hello> = self.open.read().values().map(|link| link.peer.clone()).collect();
        linked
            .into_iter()
            .chain(self.recent_announcements().into_iter().filter(|it| it.cluster.is_some()))
            .collect()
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
                    gateway.call(|reply| Remote::Call(message, reply), Some(CALL_TIMEOUT)),
                )
                .await
        });
        match call.await {
            Ok(Some(Ok(CallResult::Success(answer)))) => decode(self.open_envelope(&answer)?.1),
            _ => Err(unreachable()),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Agreement {
    #[default]
    Unknown,
    UpTo(u64),
    /// The first entry at which the rows were seen to differ.
    DiffersAt(u64),
}
