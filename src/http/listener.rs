//! Accepts connections and serves HTTP/1 on them, with limits on their number and on how long each
//! may stall.
//!
//! If a full listener simply refused new connections, clients that connect and send nothing could lock
//! everyone else out. So it evicts the connection that has been idle longest, and refuses the new
//! connection only if none is idle.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::session::Recognition;
use super::{Request, Response};
use crate::cluster::trace;

const MAX_HEAD_BYTES: usize = 64 << 10;
/// How long the requests under way get to finish when the listener stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The other end of a connection.
pub struct ConnectionInfo {
    pub address: SocketAddr,
    /// The client's certificates, if it sent any. The handshake proved that the client has the private
    /// key, but the chain itself has not been verified.
    pub chain: Vec<CertificateDer<'static>>,
    pub(super) recognised: Mutex<Option<Recognition>>,
    slot: Arc<ConnectionSlot>,
}

impl ConnectionInfo {
    /// A caller that came through no listener.
    #[cfg(test)]
    pub fn in_memory(chain: Vec<CertificateDer<'static>>) -> Self {
        let slot = Arc::new(ConnectionSlot::new(Arc::default()));
        Self { address: ([127, 0, 0, 1], 0).into(), chain, recognised: Mutex::default(), slot }
    }

    /// Protects the connection from eviction. Until its body has arrived, a request counts as idle.
    pub(super) fn note_body_received(&self) {
        self.slot.mark_busy();
    }
}

/// What a listener serves.
pub trait HttpService: Send + Sync + 'static {
    /// Called for each connection, since certificates can be reloaded. `None` means plain HTTP.
    fn tls(&self) -> Option<Arc<ServerConfig>>;

    fn respond(
        self: Arc<Self>,
        request: Request,
        peer: Arc<ConnectionInfo>,
    ) -> impl Future<Output = Response> + Send;
}

pub struct Listener {
    socket: TcpListener,
    max_connections: usize,
    read_timeout: Duration,
}

/// The connections on which we are waiting for a request, or for the rest of its body.
#[derive(Default)]
struct IdleConnections {
    /// The token that evicts each connection, by position. The first has been idle longest.
    queue: BTreeMap<u64, CancellationToken>,
    last_position: u64,
}

impl IdleConnections {
    /// Closes the connection that has been idle longest. Returns false if none is idle.
    fn evict_oldest(&mut self) -> bool {
        let Some((_, evicted)) = self.queue.pop_first() else { return false };
        evicted.cancel();
        true
    }
}

/// One connection's handle on the queue of idle connections.
struct ConnectionSlot {
    idle: Arc<Mutex<IdleConnections>>,
    /// The connection's key in the queue, while it is idle.
    position: Mutex<Option<u64>>,
    evicted: CancellationToken,
}

impl ConnectionSlot {
    fn new(idle: Arc<Mutex<IdleConnections>>) -> Self {
        Self { idle, position: Mutex::default(), evicted: CancellationToken::new() }
    }

    /// Moves the connection to the back of the queue.
    fn mark_idle(&self) {
        let mut idle = self.idle.lock();
        idle.last_position += 1;
        let position = idle.last_position;
        let previous = self.position.lock().replace(position);
        if let Some(previous) = previous {
            idle.queue.remove(&previous);
        }
        idle.queue.insert(position, self.evicted.clone());
    }

    /// Takes the connection out of the queue.
    fn mark_busy(&self) {
        let mut idle = self.idle.lock();
        let position = self.position.lock().take();
        if let Some(position) = position {
            idle.queue.remove(&position);
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        // A closed connection must not stay in the queue.
        self.mark_busy();
    }
}

/// Lives from a request's head to the end of its response, and then marks the connection idle.
struct RequestGuard(Arc<ConnectionSlot>);

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.0.mark_idle();
    }
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        max_connections: usize,
        read_timeout: Duration,
    ) -> std::io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        Ok(Self { socket: socket.listen(4096)?, max_connections, read_timeout })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until `stop` is cancelled, and then gives the requests under way a few seconds to finish.
    pub async fn serve(self, service: Arc<impl HttpService>, stop: CancellationToken) {
        let connections = TaskTracker::new();
        let idle = Arc::new(Mutex::new(IdleConnections::default()));
        while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
            let Ok((socket, address)) = accepted else {
                // The process is most likely out of file descriptors, and an eviction frees one.
                idle.lock().evict_oldest();
                sleep(ACCEPT_RETRY_INTERVAL).await;
                continue;
            };
            let is_full = connections.len() >= self.max_connections;
            if is_full && !idle.lock().evict_oldest() {
                // Dropping the socket refuses the connection.
                continue;
            }
            let slot = Arc::new(ConnectionSlot::new(idle.clone()));
            slot.mark_idle();
            let evicted = slot.evicted.clone();
            let connection = AcceptedConnection {
                service: service.clone(),
                slot,
                stop: stop.clone(),
                read_timeout: self.read_timeout,
            };
            connections.spawn(evicted.run_until_cancelled_owned(connection.run(socket, address)));
        }
        drop(self.socket);
        connections.close();
        let _ = timeout(SHUTDOWN_TIMEOUT, connections.wait()).await;
    }
}

struct AcceptedConnection<S> {
    service: Arc<S>,
    slot: Arc<ConnectionSlot>,
    stop: CancellationToken,
    read_timeout: Duration,
}

impl<S: HttpService> AcceptedConnection<S> {
    async fn run(self, socket: TcpStream, address: SocketAddr) {
        let _ = socket.set_nodelay(true);
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(self.read_timeout * 3));
        let socket = Box::pin(socket);
        let slot = self.slot.clone();
        let peer = |chain| ConnectionInfo { address, chain, recognised: Mutex::default(), slot };
        let Some(tls) = self.service.tls() else {
            return self.speak_http(socket, peer(Vec::new())).await;
        };
        match timeout(self.read_timeout / 2, TlsAcceptor::from(tls).accept(socket)).await {
            Ok(Ok(stream)) => {
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
                Box::pin(self.speak_http(stream, peer(chain))).await;
            }
            Ok(Err(cause)) => {
                tracing::debug!(%address, cause = crate::trust::describe(&cause), "a TLS handshake failed")
            }
            Err(_timed_out) => {}
        }
    }

    async fn speak_http(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: ConnectionInfo,
    ) {
        let Self { service, slot, stop, read_timeout } = self;
        let peer = Arc::new(peer);
        let respond = service_fn(move |request: Request| {
            if request.body().is_end_stream() {
                slot.mark_busy();
            } else {
                // A client that stalls in its body can be evicted: see `ConnectionInfo::note_body_received`.
                slot.mark_idle();
            }
            let guard = RequestGuard(slot.clone());
            let method = request.method().clone();
            let responding = trace::begin(&method, service.clone().respond(request, peer.clone()));
            async move {
                let response = responding.await;
                Ok::<_, Infallible>(response.map(|body| holding(body, guard)))
            }
        });
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(read_timeout)
            .max_buf_size(MAX_HEAD_BYTES)
            .title_case_headers(true);
        let mut connection =
            std::pin::pin!(builder.serve_connection(TokioIo::new(stream), respond));
        if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}

/// Keeps `guard` alive for as long as the body is being sent.
pub fn holding(body: Body, guard: impl Send + 'static) -> Body {
    Body::new(body.map_err(move |error| {
        // Mentioning the guard moves it into this closure, which the body owns.
        let _ = &guard;
        error
    }))
}
