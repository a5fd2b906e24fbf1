//! This module opens the links to other hosts and keeps them alive. It has its own loops to dial
//! and to accept over mutual TLS, and its own heartbeats, because ractor_cluster neither redials
//! nor notices a silent peer, and its listener handshakes inline.
//!
//! Of each pair of hosts, the one whose name sorts first dials the link. That host may have lost
//! its data, and with it the other's name. So the other host dials too, but only exchanges
//! greetings and hangs up. Such a greeting is called an *announcement*.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef};
use ractor_cluster::node::NodeConnectionMode;
use ractor_cluster::{
    BoxRead, BoxWrite, ClusterBidiStream, IncomingEncryptionMode, NodeServer, NodeServerMessage,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tracing::Level;

use super::Cluster;
use super::last_error::LastError;
use super::links::{Endpoint, Link, LinkMessage, Links, group_of, load_tls};
use super::serve::Deliver;
use crate::model::hosts::HostAddress;
use crate::model::rpc::{Heartbeat, Hello};
use crate::trust::{ClusterTls, Trust, describe};
use crate::types::{HostName, Timestamp};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HANDSHAKES: usize = 256;
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);
const PIPE_BYTES: usize = 64 << 10;
/// The pause between heartbeats until the first one is answered.
const FIRST_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(20);

/// The one actor that other hosts can call. It has no name, since its proxy on a peer would claim
/// the same name there.
struct RpcServer {
    cluster: Cluster,
    deliver: Deliver,
}

impl Actor for RpcServer {
    type Msg = LinkMessage;
    type State = ();
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<LinkMessage>,
        (): (),
    ) -> Result<(), ActorProcessingErr> {
        ractor::pg::join(group_of(self.cluster.0.links.hello().run), vec![myself.get_cell()]);
        Ok(())
    }

    /// The sender's cap on bytes in flight bounds these tasks.
    async fn handle(
        &self,
        _: ActorRef<LinkMessage>,
        message: LinkMessage,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let LinkMessage::Call(bytes, reply) = message;
        let cluster = self.cluster.clone();
        let deliver = self.deliver.clone();
        tokio::spawn(async move {
            let answer = cluster.answer_message(&bytes, &deliver).await.unwrap_or_else(|cause| {
                // The sender takes the empty answer for a failure, and reports that itself.
                tracing::debug!(%cause, "a message from another host was not answered");
                Vec::new()
            });
            let _ = reply.send(answer);
        });
        Ok(())
    }
}

/// ractor_cluster's end of a link. `relay_bytes` connects the other end to the socket, which lets us
/// notice silence and close the link.
struct Pipe {
    stream: DuplexStream,
    peer: HostName,
}

impl ClusterBidiStream for Pipe {
    fn split(self: Box<Self>) -> (BoxRead, BoxWrite) {
        let (read, write) = tokio::io::split(self.stream);
        (Box::new(read), Box::new(write))
    }

    fn peer_label(&self) -> Option<String> {
        Some(self.peer.to_string())
    }
}

struct KilledOnDrop(ActorCell);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

/// Closes a link and removes it from the open links, however its task ends.
struct Registration<'a> {
    links: &'a Links,
    link: Arc<Link>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.link.closed.cancel();
        self.links.open.write().retain(|_, link| !Arc::ptr_eq(link, &self.link));
    }
}

type Server = ActorRef<NodeServerMessage>;
/// A connection on which greetings have been exchanged, with the peer's greeting.
type Greeted = (TlsStream<TcpStream>, Hello);

/// Which host opened a connection, as this host sees it.
#[derive(PartialEq)]
enum Direction {
    Incoming,
    Outgoing,
}

impl Cluster {
    /// Opens and serves the links, and reconciles the membership, for as long as the gateway actor
    /// runs. Dropping the future closes every link. Messages for this host's actors are handed to
    /// `deliver`.
    pub async fn run_links(self, deliver: Deliver) -> anyhow::Result<()> {
        let Some(endpoint) = &self.0.links.endpoint else { return std::future::pending().await };
        // The built-in listener cannot be switched off, and would skip our checks of a caller.
        let guard = IncomingEncryptionMode::Tls(endpoint.tls.read().admitting_nobody().into());
        let name = self.host().to_string();
        let run = format!("{:x}", fastrand::u64(..));
        let server = NodeServer::new(
            0,
            "d1cn".into(),
            name,
            run,
            Some(guard),
            Some(NodeConnectionMode::Isolated),
        );
        let (server, server_ended) =
            Actor::spawn(None, server.with_listen_addr(Ipv4Addr::LOCALHOST.into()), ()).await?;
        let _server = KilledOnDrop(server.get_cell());
        let rpc_server = RpcServer { cluster: self.clone(), deliver };
        let (rpc_server, rpc_server_ended) = Actor::spawn(None, rpc_server, ()).await?;
        let _rpc_server = KilledOnDrop(rpc_server.get_cell());
        tokio::select! {
            _ = server_ended => bail!("the node server stopped"),
            _ = rpc_server_ended => bail!("the remotable actor stopped"),
            ended = self.accept_all(endpoint, &server) => ended,
            ended = self.dial_all(&server) => ended,
            ended = self.reconcile_membership() => ended,
        }
    }

    pub async fn reload_certificate(&self) -> anyhow::Result<()> {
        if let Some(endpoint) = &self.0.links.endpoint {
            let fresh = load_tls(&self.0.config).await?;
            *endpoint.tls.write() = fresh;
        }
        Ok(())
    }

    /// The files of all this host's certificates, and when each runs out.
    pub fn certificate_expiries(&self, trust: &Trust) -> Vec<(PathBuf, Timestamp)> {
        let mut expiries = trust.keys().expiries.clone();
        if let Some(tls) = self.tls() {
            expiries.push(tls.expiry);
        }
        expiries
    }

    pub fn tls(&self) -> Option<ClusterTls> {
        self.0.links.endpoint.as_ref().map(|endpoint| endpoint.tls.read().clone())
    }

    async fn accept_all(&self, endpoint: &Endpoint, server: &Server) -> anyhow::Result<()> {
        let mut handshakes = JoinSet::new();
        let mut sessions = JoinSet::new();
        let mut oldest_first = VecDeque::new();
        let mut accept_error = LastError::default();
        loop {
            tokio::select! {
                accepted = endpoint.listener.accept() => {
                    let socket = match accepted {
                        Ok((socket, _)) => socket,
                        Err(cause) => {
                            accept_error.failed("accepting another host", Level::WARN, cause);
                            sleep(REDIAL_INTERVAL).await;
                            continue;
                        }
                    };
                    accept_error.succeeded();
                    let greeting = timeout(HANDSHAKE_TIMEOUT, self.clone().greet_incoming(socket));
                    oldest_first.push_back(handshakes.spawn(greeting));
                    // The oldest gives way, so that silent connections cannot keep a host out.
                    if oldest_first.len() > MAX_HANDSHAKES
                        && let Some(oldest) = oldest_first.pop_front()
                    {
                        oldest.abort();
                    }
                }
                Some(handshake) = handshakes.join_next() => match handshake {
                    Ok(Ok(Ok((_, hello)))) if hello.host > *self.host() => {
                        self.0.links.note_announcement(hello);
                    }
                    Ok(Ok(Ok(greeted))) => {
                        let cluster = self.clone();
                        let server = server.clone();
                        sessions.spawn(cluster.run_session(greeted, server, Direction::Incoming));
                    }
                    Ok(Ok(Err(cause))) => {
                        tracing::debug!(cause = describe(&*cause), "refused a caller");
                    }
                    Ok(Err(_)) | Err(_) => tracing::debug!("dropped a silent caller"),
                },
                Some(ended) = sessions.join_next() => ended?,
            }
        }
    }

    /// Dials every host that has no link and is known or has announced itself.
    async fn dial_all(&self, server: &Server) -> anyhow::Result<()> {
        let mut dialled = BTreeSet::new();
        let mut sessions = JoinSet::new();
        loop {
            while let Some(ended) = sessions.try_join_next() {
                dialled.remove(&ended?);
            }
            let announcements = self.0.links.recent_announcements();
            let announced =
                announcements.into_iter().filter_map(|hello| Some((hello.host, hello.address?)));
            let hosts: BTreeMap<_, _> = announced.chain(self.known_hosts().await?).collect();
            for (host, address) in hosts.into_iter().filter(|(host, _)| host != self.host()) {
                if !self.0.links.open.read().contains_key(&host) && dialled.insert(host.clone()) {
                    sessions.spawn(self.clone().dial(host, address, server.clone()));
                }
            }
            sleep(REDIAL_INTERVAL).await;
        }
    }

    /// Makes one connection, and runs its session or makes an announcement. Returns `host` when
    /// that is over.
    async fn dial(self, host: HostName, address: HostAddress, server: Server) -> HostName {
        match timeout(HANDSHAKE_TIMEOUT, self.greet_outgoing(&host, &address)).await {
            Ok(Ok((_, hello))) if host < *self.host() => {
                self.0.links.note_announcement(hello);
                sleep(REDIAL_INTERVAL).await;
            }
            Ok(Ok(greeted)) => self.run_session(greeted, server, Direction::Outgoing).await,
            Ok(Err(cause)) => self.note_link_error(&host, describe(&*cause)),
            Err(_) => self.note_link_error(&host, format!("{address} does not answer")),
        }
        host
    }

    async fn greet_outgoing(
        &self,
        host: &HostName,
        address: &HostAddress,
    ) -> anyhow::Result<Greeted> {
        let socket = TcpStream::connect(address.as_str())
            .await
            .with_context(|| format!("cannot connect to {address}"))?;
        socket.set_nodelay(true)?;
        let connector = TlsConnector::from(self.tls().context("no cluster certificate")?.client);
        let mut stream = connector.connect(host.to_string().try_into()?, socket).await?.into();
        let own = self.greeting().await;
        let mut theirs = own.exchange(&mut stream).await?;
        ensure!(theirs.host == *host, "{address} is {}", theirs.host);
        self.accept_greeting(&own, &mut theirs).await?;
        Ok((stream, theirs))
    }

    async fn greet_incoming(self, socket: TcpStream) -> anyhow::Result<Greeted> {
        socket.set_nodelay(true)?;
        let mut stream = TlsAcceptor::from(self.tls().context("no cluster certificate")?.server)
            .accept(socket)
            .await?;
        let own = self.greeting().await;
        let mut theirs = own.exchange(&mut stream).await?;
        let is_named = ClusterTls::names(stream.get_ref().1.peer_certificates(), &theirs.host);
        ensure!(is_named, "its certificate is not for {}", theirs.host);
        ensure!(
            !self.is_removed(&theirs.host).await?,
            "{} was removed from the cluster",
            theirs.host
        );
        if let Err(cause) = self.accept_greeting(&own, &mut theirs).await {
            self.note_link_error(&theirs.host, cause.to_string());
            return Err(cause);
        }
        Ok((stream.into(), theirs))
    }

    /// Keeps the cause for reports, and logs it unless it is the same as the last one.
    fn note_link_error(&self, host: &HostName, cause: String) {
        let previous = self.0.links.link_errors.lock().insert(host.clone(), cause.clone());
        if previous.as_ref() != Some(&cause) {
            tracing::warn!(%host, cause, "no link to a host");
        }
    }

    /// Runs one link until it ends, falls silent or is replaced.
    async fn run_session(self, (stream, peer): Greeted, server: Server, direction: Direction) {
        let host = peer.host.clone();
        let link = Arc::new(Link::new(peer));
        if let Some(stale) = self.0.links.open.write().insert(host.clone(), link.clone()) {
            stale.closed.cancel();
        }
        let _registration = Registration { links: &self.0.links, link: link.clone() };
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        let pipe = Box::new(Pipe { stream: theirs, peer: host.clone() });
        let is_server = direction == Direction::Incoming;
        let _ =
            server.cast(NodeServerMessage::ConnectionOpenedExternal { stream: pipe, is_server });
        let silence = self.0.config.election_timeout.0 * 4;
        let cause = tokio::select! {
            () = link.closed.cancelled() => return,
            ended = relay_bytes(stream, ours, silence) => match ended {
                Ok(()) => anyhow!("the connection closed"),
                Err(cause) => cause,
            },
            cause = self.send_heartbeats(&link, silence) => cause,
        };
        self.note_link_error(&host, describe(&*cause));
    }

    /// Keeps bytes flowing on the link, and compares the peer's replies with this host's own
    /// status. Returns why the link must be closed, as when no heartbeat has been answered for
    /// long.
    async fn send_heartbeats(&self, link: &Link, silence: Duration) -> anyhow::Error {
        let host = &link.peer.host;
        let mut answered = tokio::time::Instant::now();
        let mut is_new = true;
        let mut reply_timeout = silence / 8;
        while answered.elapsed() < silence * 2 {
            if self.is_removed(host).await.unwrap_or(false) {
                return anyhow!("it was removed from the cluster");
            }
            // The first heartbeats may be lost while the session is set up, so they are soon
            // repeated. Later ones may queue behind megabytes of other calls.
            reply_timeout = if is_new { (reply_timeout * 2).min(silence) } else { silence * 2 };
            let asked = tokio::time::Instant::now();
            let heartbeat = Heartbeat { applied: self.0.store.applied_index() };
            if let Ok(Ok(status)) = timeout(reply_timeout, self.0.links.call(host, heartbeat)).await
            {
                answered = tokio::time::Instant::now();
                if let Err(fork) = self.compare_with(link, status, answered - asked).await {
                    return fork;
                }
                if is_new {
                    is_new = false;
                    self.0.links.link_errors.lock().remove(host);
                    tracing::info!(%host, "linked to a host");
                }
            }
            sleep(if is_new { FIRST_HEARTBEAT_INTERVAL } else { silence / 6 }).await;
        }
        anyhow!("its gateway does not answer")
    }
}

/// Copies bytes both ways between the socket and ractor_cluster's pipe. Fails if the peer sends
/// nothing for as long as `silence`.
async fn relay_bytes(
    stream: TlsStream<TcpStream>,
    pipe: DuplexStream,
    silence: Duration,
) -> anyhow::Result<()> {
    let (mut from_peer, mut to_peer) = tokio::io::split(stream);
    let (mut from_us, mut to_us) = tokio::io::split(pipe);
    let inward = async {
        let mut buffer = vec![0; PIPE_BYTES];
        loop {
            let read = timeout(silence, from_peer.read(&mut buffer)).await;
            match read.map_err(|_| anyhow!("it fell silent"))? {
                Ok(0) => return Ok(()),
                Ok(length) => to_us.write_all(&buffer[..length]).await?,
                Err(cause) if cause.kind() == std::io::ErrorKind::UnexpectedEof => return Ok(()),
                Err(cause) => return Err(cause.into()),
            }
        }
    };
    tokio::select! {
        ended = inward => ended,
        ended = tokio::io::copy(&mut from_us, &mut to_peer) => Ok(ended.map(drop)?),
    }
}
