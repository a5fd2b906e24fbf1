//! Making and keeping the links: our own mutual-TLS dial and accept loops, and heartbeats.
//! ractor_cluster neither redials nor notices a silent peer, and its listener handshakes inline.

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
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::Cluster;
use super::links::{Endpoint, Link, Remote, group_of, load_tls};
use super::serve::Deliver;
use crate::model::hosts::HostAddress;
use crate::model::rpc::{Heartbeat, Hello};
use crate::trust::{ClusterTls, Trust, describe};
use crate::types::{HostName, Timestamp};

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HANDSHAKES: usize = 256;
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);
const PIPE_BYTES: usize = 64 << 10;

/// The one remotable actor. It has no name, since a peer's proxy would take the name with it.
struct RpcServer {
    cluster: Cluster,
    deliver: Deliver,
}

impl Actor for RpcServer {
    type Msg = Remote;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Remote>, (): ()) -> Result<(), ActorProcessingErr> {
        ractor::pg::join(group_of(self.cluster.0.links.hello().run), vec![myself.get_cell()]);
        Ok(())
    }

    /// The sender's cap on bytes in flight bounds these tasks.
    async fn handle(
        &self,
        _: ActorRef<Remote>,
        message: Remote,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let Remote::Call(bytes, reply) = message;
        let cluster = self.cluster.clone();
        let deliver = self.deliver.clone();
        tokio::spawn(async move {
            let answer = cluster.answer_message(&bytes, &deliver).await.unwrap_or_default();
            let _ = reply.send(answer);
        });
        Ok(())
    }
}

/// ractor_cluster's end of a link. We pump the other, and so can watch it and close it.
struct Pipe(DuplexStream, HostName);

impl ClusterBidiStream for Pipe {
    fn split(self: Box<Self>) -> (BoxRead, BoxWrite) {
        let (read, write) = tokio::io::split(self.0);
        (Box::new(read), Box::new(write))
    }

    fn peer_label(&self) -> Option<String> {
        Some(self.1.to_string())
    }
}

struct KilledOnDrop(ActorCell);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        self.0.kill();
    }
}

/// Takes a link off the list however its task ends.
struct Registration<'a>(&'a Cluster, Arc<Link>);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.1.closed.cancel();
        self.0.0.links.open.write().retain(|_, link| !Arc::ptr_eq(link, &self.1));
    }
}

type Server = ActorRef<NodeServerMessage>;
type Greeted = (TlsStream<TcpStream>, Hello);

impl Cluster {
    /// Runs for as long as the gateway does. Dropping it closes every link.
    /// Messages for this host's actors are handed to `deliver`.
    pub async fn keep_links(self, deliver: Deliver) -> anyhow::Result<()> {
        let Some(endpoint) = &self.0.links.endpoint else { return std::future::pending().await };
        // The built-in listener cannot be switched off, and would skip our checks of a caller.
        let guard = IncomingEncryptionMode::Tls(endpoint.tls.read().admitting_nobody().into());
        let (name, run) = (self.host().to_string(), format!("{:x}", fastrand::u64(..)));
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
        let (mut handshakes, mut sessions) = (JoinSet::new(), JoinSet::new());
        let mut order = VecDeque::new();
        loop {
            tokio::select! {
                accepted = endpoint.listener.accept() => {
                    let Ok((socket, _)) = accepted else { sleep(REDIAL_INTERVAL).await; continue };
                    let greeting = timeout(HANDSHAKE_TIMEOUT, self.clone().greet_incoming(socket));
                    order.push_back(handshakes.spawn(greeting));
                    // The oldest gives way, so that silent connections cannot keep a host out.
                    if order.len() > MAX_HANDSHAKES {
                        order.pop_front().inspect(AbortHandle::abort);
                    }
                }
                Some(handshake) = handshakes.join_next() => match handshake {
                    Ok(Ok(Ok((_, hello)))) if hello.host > *self.host() => self.0.links.note_announcement(hello),
                    Ok(Ok(Ok(greeted))) => drop(sessions.spawn(self.clone().run_session(greeted, server.clone(), true))),
                    Ok(Ok(Err(cause))) => tracing::debug!(cause = describe(&*cause), "refused a caller"),
                    Ok(Err(_)) | Err(_) => tracing::debug!("dropped a silent caller"),
                },
                Some(ended) = sessions.join_next() => ended?,
            }
        }
    }

    /// Of each pair of hosts, the one whose name sorts first dials. It may have lost its data and
    /// with it the other's name, so the other announcements: it says hello and hangs up.
    async fn dial_all(&self, server: &Server) -> anyhow::Result<()> {
        let (mut dialled, mut sessions) = (BTreeSet::new(), JoinSet::new());
        loop {
            while let Some(ended) = sessions.try_join_next() {
                dialled.remove(&ended?);
            }
            let recent_announcements = self
                .0
                .links
                .recent_announcements()
                .into_iter()
                .filter_map(|it| Some((it.host, it.address?)));
            let hosts: BTreeMap<_, _> =
                recent_announcements.chain(self.known_hosts().await?).collect();
            for (host, address) in hosts.into_iter().filter(|(host, _)| host != self.host()) {
                if !self.0.links.open.read().contains_key(&host) && dialled.insert(host.clone()) {
                    sessions.spawn(self.clone().dial(host, address, server.clone()));
                }
            }
            sleep(REDIAL_INTERVAL).await;
        }
    }

    async fn dial(self, host: HostName, address: HostAddress, server: Server) -> HostName {
        match timeout(HANDSHAKE_TIMEOUT, self.greet_outgoing(&host, &address)).await {
            Ok(Ok((_, hello))) if host < *self.host() => {
                self.0.links.note_announcement(hello);
                sleep(REDIAL_INTERVAL).await;
            }
            Ok(Ok(greeted)) => self.run_session(greeted, server, false).await,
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
        let accepted = self.accept_greeting(&own, &mut theirs).await;
        accepted.inspect_err(|cause| self.note_link_error(&theirs.host, cause.to_string()))?;
        Ok((stream.into(), theirs))
    }

    fn note_link_error(&self, host: &HostName, cause: String) {
        if self.0.links.link_errors.lock().insert(host.clone(), cause.clone()).as_ref()
            != Some(&cause)
        {
            tracing::warn!(%host, cause, "no link to a host");
        }
    }

    /// Carries one session until it ends, falls silent or is replaced.
    async fn run_session(self, (stream, peer): Greeted, server: Server, is_server: bool) {
        let (host, link) = (peer.host.clone(), Arc::new(Link::new(peer)));
        if let Some(stale) = self.0.links.open.write().insert(host.clone(), link.clone()) {
            stale.closed.cancel();
        }
        let _registration = Registration(&self, link.clone());
        let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
        let pipe = Box::new(Pipe(theirs, host.clone()));
        let _ =
            server.cast(NodeServerMessage::ConnectionOpenedExternal { stream: pipe, is_server });
        let silence = self.0.config.election_timeout.0 * 4;
        let cause = tokio::select! {
            () = link.closed.cancelled() => return,
            ended = relay_bytes(stream, ours, silence) => ended.err().unwrap_or_else(|| anyhow!("the connection closed")),
            cause = self.send_heartbeats(&link, silence) => cause,
        };
        self.note_link_error(&host, describe(&*cause));
    }

    /// Keeps bytes flowing, and gives up on a session through which no call has passed for long.
    async fn send_heartbeats(&self, link: &Link, silence: Duration) -> anyhow::Error {
        let (host, mut answered) = (&link.peer.host, tokio::time::Instant::now());
        let (mut is_new, mut reply_timeout) = (true, silence / 8);
        while answered.elapsed() < silence * 2 {
            if self.is_removed(host).await.unwrap_or(false) {
                return anyhow!("it was removed from the cluster");
            }
            // The first may be lost while the session is set up. Later ones may queue behind megabytes.
            reply_timeout = if is_new { (reply_timeout * 2).min(silence) } else { silence * 2 };
            let asked = tokio::time::Instant::now();
            let heartbeat = Heartbeat { applied: self.0.store.applied_index() };
            if let Ok(Ok(status)) = timeout(reply_timeout, self.0.links.call(host, heartbeat)).await
            {
                answered = tokio::time::Instant::now();
                if let Err(fork) = self.compare_with(link, status, answered - asked).await {
                    return fork;
                }
                if std::mem::take(&mut is_new) {
                    self.0.links.link_errors.lock().remove(host);
                    tracing::info!(%host, "linked to a host");
                }
            }
            sleep(if is_new { Duration::from_millis(20) } else { silence / 6 }).await;
        }
        anyhow!("its gateway does not answer")
    }
}

async fn relay_bytes(
    stream: TlsStream<TcpStream>,
    pipe: DuplexStream,
    silence: Duration,
) -> anyhow::Result<()> {
    let ((mut from_peer, mut to_peer), (mut from_us, mut to_us)) =
        (tokio::io::split(stream), tokio::io::split(pipe));
    let inward = async {
        let mut buffer = vec![0; PIPE_BYTES];
        loop {
            match timeout(silence, from_peer.read(&mut buffer))
                .await
                .map_err(|_| anyhow!("it fell silent"))?
            {
                Err(cause) if cause.kind() == std::io::ErrorKind::UnexpectedEof => return Ok(()),
                Ok(0) => return Ok(()),
                length => to_us.write_all(&buffer[..length?]).await?,
            }
        }
    };
    tokio::select! {
        ended = inward => ended,
        ended = tokio::io::copy(&mut from_us, &mut to_peer) => Ok(ended.map(drop)?),
    }
}
