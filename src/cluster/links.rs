//! The links to other hosts, and calls over them. ractor_cluster is treated as a lossy pipe.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::{Mutex, RwLock};
use ractor::rpc::CallResult;
use ractor::{ActorRef, RpcReplyPort};
use ractor_cluster::RactorClusterMessage;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::feeds::Feeds;
use super::handshake::Hello;
use super::log::Log;
use super::wire::{Request, WIRE_VERSION, decode, encode};
use super::{ClusterConfig, Unavailable};
use crate::trust::ClusterTls;
use crate::types::{HostName, NodeId};

/// For each link, once for Raft and once for all else, so that neither can use up the other's room.
const BYTES_IN_FLIGHT: u32 = 8 << 20;
/// What even the smallest call counts as, which bounds their number too.
const LEAST_WEIGHT: u32 = 4 << 10;
const LONGEST_CALL: Duration = Duration::from_secs(600);
const KNOCK_COUNTS_FOR: Duration = Duration::from_secs(3);

/// The only message type that crosses between hosts.
#[derive(RactorClusterMessage)]
pub enum Remote {
    #[rpc]
    Call(Vec<u8>, RpcReplyPort<Vec<u8>>),
}

pub struct Link {
    pub peer: Hello,
    pub closed: CancellationToken,
    /// As of its last heartbeat.
    pub disk_is_full: AtomicBool,
    raft_budget: Arc<Semaphore>,
    other_budget: Arc<Semaphore>,
}

impl Link {
    pub fn new(peer: Hello) -> Self {
        let budget = || Arc::new(Semaphore::new(BYTES_IN_FLIGHT as usize));
        Self {
            peer,
            closed: CancellationToken::new(),
            disk_is_full: AtomicBool::new(false),
            raft_budget: budget(),
            other_budget: budget(),
        }
    }

    /// Looked up for each call: a reference from an earlier session stays dead.
    pub fn gateway(&self) -> Option<ActorRef<Remote>> {
        ractor::pg::get_members(&group_of(self.peer.run)).pop().map(ActorRef::from)
    }

    pub fn has_room(&self) -> bool {
        !self.disk_is_full.load(Ordering::Relaxed)
    }

    pub fn bytes_in_flight(&self) -> usize {
        2 * BYTES_IN_FLIGHT as usize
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
    hello: Hello,
    pub open: RwLock<BTreeMap<HostName, Arc<Link>>>,
    /// What was said, and when, in greetings that made no link.
    knocks: Mutex<BTreeMap<HostName, (Instant, Hello)>>,
    /// Why the last link to a host ended or could not be made.
    pub troubles: Mutex<BTreeMap<HostName, String>>,
    pub feeds: Mutex<Feeds>,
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
        is_restored: bool,
    ) -> anyhow::Result<Self> {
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
        };
        let (open, knocks, troubles, feeds) = Default::default();
        Ok(Self { log, endpoint, hello, open, knocks, troubles, feeds })
    }

    pub fn hello(&self) -> Hello {
        Hello { cluster: self.log.cluster(), ..self.hello.clone() }
    }

    pub fn note_knock(&self, hello: Hello) {
        self.knocks.lock().insert(hello.host.clone(), (Instant::now(), hello));
    }

    pub fn knockers(&self) -> Vec<Hello> {
        let mut knocks = self.knocks.lock();
        knocks.retain(|_, (at, _)| at.elapsed() < KNOCK_COUNTS_FOR);
        knocks.values().map(|(_, hello)| hello.clone()).collect()
    }

    /// What the hosts that are linked have said of themselves, and those in a cluster that have only knocked.
    pub fn heard(&self) -> Vec<Hello> {
        let linked: Vec<Hello> = self.open.read().values().map(|link| link.peer.clone()).collect();
        linked
            .into_iter()
            .chain(self.knockers().into_iter().filter(|it| it.cluster.is_some()))
            .collect()
    }

    /// The link to a host, if calls can go over it.
    pub fn to(&self, host: &HostName) -> Option<Arc<Link>> {
        self.open.read().get(host).cloned().filter(|link| link.gateway().is_some())
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        host: &HostName,
        request: Request,
    ) -> Result<T, Unavailable> {
        let unreachable = || Unavailable::other(format_args!("the host {host} cannot be reached"));
        let link = self.open.read().get(host).cloned().ok_or_else(unreachable)?;
        let is_raft =
            matches!(request, Request::Raft { .. } | Request::Heartbeat | Request::ReadIndex);
        let budget = if is_raft { &link.raft_budget } else { &link.other_budget };
        let message = encode(&request);
        let weight = u32::try_from(message.len()).ok().filter(|bytes| *bytes <= BYTES_IN_FLIGHT);
        let weight =
            weight.ok_or_else(|| Unavailable::other("the message is too large to send"))?;
        let room = link
            .closed
            .run_until_cancelled(budget.clone().acquire_many_owned(weight.max(LEAST_WEIGHT)));
        let permit = room.await.and_then(Result::ok).ok_or_else(unreachable)?;
        let gateway = link.gateway().ok_or_else(unreachable)?;
        // A call whose caller gave up is still queued, so its task keeps the permit until it ends.
        let call = tokio::spawn(async move {
            let _permit = permit;
            link.closed
                .run_until_cancelled(
                    gateway.call(|reply| Remote::Call(message, reply), Some(LONGEST_CALL)),
                )
                .await
        });
        match call.await {
            Ok(Some(Ok(CallResult::Success(answer)))) => decode(&answer),
            _ => Err(unreachable()),
        }
    }
}
