//! Accepting connections on hyper, bounded in number and in how long each may stall.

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
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// The other end of a connection.
pub struct Peer {
    pub address: SocketAddr,
    /// Its key was proved; the chain itself has not been judged.
    pub chain: Vec<CertificateDer<'static>>,
    pub(super) recognised: Mutex<Option<Recognition>>,
    slot: Arc<ConnectionSlot>,
}

impl Peer {
    /// A caller that came through no listener.
    #[cfg(test)]
    pub fn in_memory(chain: Vec<CertificateDer<'static>>) -> Self {
        let evicted = CancellationToken::new();
        let slot =
            Arc::new(ConnectionSlot { idle: Arc::default(), place: Mutex::default(), evicted });
        Self { address: ([127, 0, 0, 1], 0).into(), chain, recognised: Mutex::default(), slot }
    }

    /// Until its body has arrived, a request gives way like an idle connection.
    pub(super) fn has_sent_its_body(&self) {
        self.slot.set_idle(false);
    }
}

pub trait Service: Send + Sync + 'static {
    /// Asked for each connection, since certificates are reloaded. None for plain HTTP.
    fn tls(&self) -> Option<Arc<ServerConfig>>;

    fn respond(
        self: Arc<Self>,
        request: Request,
        peer: Arc<Peer>,
    ) -> impl Future<Output = Response> + Send;
}

pub struct Listener {
    socket: TcpListener,
    max_connections: usize,
    read_timeout: Duration,
}

/// The connections that owe us a request, longest first. When we are full, they give way.
#[derive(Default)]
struct IdleConnections {
    line: BTreeMap<u64, CancellationToken>,
    last_place: u64,
}

struct ConnectionSlot {
    idle: Arc<Mutex<IdleConnections>>,
    place: Mutex<Option<u64>>,
    evicted: CancellationToken,
}

impl ConnectionSlot {
    fn set_idle(&self, is_idle: bool) {
        let (mut idle, mut place) = (self.idle.lock(), self.place.lock());
        place.take().and_then(|place| idle.line.remove(&place));
        if is_idle {
            idle.last_place += 1;
            let next = *place.insert(idle.last_place);
            idle.line.insert(next, self.evicted.clone());
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.set_idle(false);
    }
}

/// Lasts from a request's head to the end of its response.
struct Busy(Arc<ConnectionSlot>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.set_idle(true);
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

    /// After `stop`, requests under way get a few seconds to finish.
    pub async fn serve(self, service: Arc<impl Service>, stop: CancellationToken) {
        let (connections, idle) = (TaskTracker::new(), Arc::<Mutex<IdleConnections>>::default());
        while let Some(accepted) = stop.run_until_cancelled(self.socket.accept()).await {
            let is_full = accepted.is_err() || connections.len() >= self.max_connections;
            let made_room = is_full
                && idle.lock().line.pop_first().inspect(|(_, oldest)| oldest.cancel()).is_some();
            match accepted {
                Ok((socket, address)) if !is_full || made_room => {
                    let slot = Arc::new(ConnectionSlot {
                        idle: idle.clone(),
                        place: Mutex::default(),
                        evicted: CancellationToken::new(),
                    });
                    slot.set_idle(true);
                    let connection = Connection {
                        service: service.clone(),
                        slot,
                        stop: stop.clone(),
                        read_timeout: self.read_timeout,
                    };
                    connections.spawn(
                        connection
                            .slot
                            .evicted
                            .clone()
                            .run_until_cancelled_owned(connection.run(socket, address)),
                    );
                }
                Ok(_) => {}
                // Most likely out of file descriptors.
                Err(_) => sleep(Duration::from_millis(20)).await,
            }
        }
        drop(self.socket);
        connections.close();
        let _ = timeout(SHUTDOWN_TIMEOUT, connections.wait()).await;
    }
}

struct Connection<S> {
    service: Arc<S>,
    slot: Arc<ConnectionSlot>,
    stop: CancellationToken,
    read_timeout: Duration,
}

impl<S: Service> Connection<S> {
    async fn run(self, socket: TcpStream, address: SocketAddr) {
        let _ = socket.set_nodelay(true);
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(self.read_timeout * 3));
        let (socket, slot) = (Box::pin(socket), self.slot.clone());
        let peer = |chain| Peer { address, chain, recognised: Mutex::default(), slot };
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
            Err(_) => {}
        }
    }

    async fn speak_http(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
    ) {
        let (Self { service, slot, stop, read_timeout }, peer) = (self, Arc::new(peer));
        let respond = service_fn(move |request: Request| {
            slot.set_idle(!request.body().is_end_stream());
            let busy = Busy(slot.clone());
            let method = request.method().clone();
            let responding = trace::begin(&method, service.clone().respond(request, peer.clone()));
            async move { Ok::<_, Infallible>(responding.await.map(|body| holding(body, busy))) }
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
        let _ = &guard;
        error
    }))
}
