//! HTTP/1.1 on hyper, with a pool that never opens more connections than there are calls.
//!
//! Paths go out exactly as given. The usual clients would resolve a pid of `..` away.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::Uri;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::CallError::{self, Malformed, Unreachable};
use crate::trust::{Credential, Trust, describe};
use crate::types::Timestamp;

/// Shorter than Apache's and gunicorn's five seconds, so that we rarely meet a closing connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// The scheme, host and port of a URL.
#[derive(Debug, Clone, PartialEq)]
pub struct Origin {
    pub is_tls: bool,
    pub host: String,
    port: u16,
}

impl Origin {
    pub fn of(uri: &Uri) -> Option<Self> {
        let is_tls = match uri.scheme_str()? {
            "https" => true,
            "http" => false,
            _ => return None,
        };
        let port = uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        Some(Self { is_tls, host: uri.host()?.trim_matches(['[', ']']).to_owned(), port })
    }
}

/// Where a request stands in a chain of redirects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hop {
    /// The URL is the one that the caller gave.
    First,
    /// A server at a public address redirected us.
    AfterPublic,
    /// A server at a private address redirected us.
    AfterPrivate,
}

impl Hop {
    fn may_reach(self, address: IpAddr) -> bool {
        self != Self::AfterPublic || is_public(address)
    }
}

pub struct Connection {
    origin: Origin,
    pub address: IpAddr,
    /// The keys that were current when the connection was made. It is not reused after a reload.
    tls: Arc<ClientConfig>,
    pub sender: SendRequest<Full<Bytes>>,
    /// The task that reads and writes the socket.
    _driver: AbortOnDropHandle<()>,
}

/// What connections go over.
#[derive(Clone, Default)]
pub enum Network {
    #[default]
    Tcp,
    #[cfg(test)]
    InMemory(Dial),
}

/// Connects to a machine of the simulator by its name. `None` is a refused connection.
#[cfg(test)]
pub type Dial = Arc<dyn Fn(&str) -> Option<tokio::io::DuplexStream> + Send + Sync>;

/// A pool of connections. Its clones share the pool.
#[derive(Clone)]
pub struct Transport(Arc<Pool>);

struct Pool {
    network: Network,
    tls: Box<dyn Fn() -> Arc<ClientConfig> + Send + Sync>,
    /// The connections that are not in use, each with the time when it was put back.
    idle: Mutex<Vec<(Connection, Instant)>>,
    certificate_expires: Mutex<Option<Timestamp>>,
}

impl Transport {
    /// `tls` gives the current keys, which may have been reloaded.
    pub fn new(tls: impl Fn() -> Arc<ClientConfig> + Send + Sync + 'static) -> Self {
        Self::over(Network::Tcp, tls)
    }

    pub fn over(
        network: Network,
        tls: impl Fn() -> Arc<ClientConfig> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Pool {
            network,
            tls: Box::new(tls),
            idle: Mutex::default(),
            certificate_expires: Mutex::default(),
        }))
    }

    /// A transport that presents whichever of our certificates is loaded at the time of each call.
    pub fn trusting(trust: Arc<Trust>) -> Self {
        Self::new(move || trust.keys().client.clone())
    }

    /// When the certificate of the server last connected to runs out.
    pub fn certificate_expires(&self) -> Option<Timestamp> {
        *self.0.certificate_expires.lock()
    }

    /// Takes an idle connection to `origin`. If there is none, another idle connection is closed,
    /// so that the one which the caller then opens does not add to the number that are open.
    pub fn take_idle(&self, origin: &Origin, hop: Hop) -> Option<Connection> {
        let tls = (self.0.tls)();
        let mut idle = self.0.idle.lock();
        idle.retain(|(connection, since)| {
            since.elapsed() < IDLE_TIMEOUT
                && Arc::ptr_eq(&connection.tls, &tls)
                && !connection.sender.is_closed()
        });
        let fitting = idle.iter().rposition(|(connection, _)| {
            connection.origin == *origin && hop.may_reach(connection.address)
        });
        let Some(position) = fitting else {
            idle.pop();
            return None;
        };
        let (connection, _) = idle.remove(position);
        Some(connection)
    }

    pub(super) fn put_back(&self, connection: Connection) {
        self.0.idle.lock().push((connection, Instant::now()));
    }

    fn note_expiry(&self, session: &ClientConnection) {
        if let Some([certificate, ..]) = session.peer_certificates()
            && let Ok(credential) = Credential::from_certificate(certificate)
        {
            *self.0.certificate_expires.lock() = Some(credential.expires);
        }
    }

    pub async fn connect(&self, origin: &Origin, hop: Hop) -> Result<Connection, CallError> {
        let Origin { host, port, .. } = origin;
        let failed = |cause: std::io::Error| {
            Unreachable(format!("cannot connect to {host}:{port}: {}", describe(&cause)))
        };
        match &self.0.network {
            Network::Tcp => {}
            #[cfg(test)]
            Network::InMemory(dial) => {
                let refused = || failed(std::io::ErrorKind::ConnectionRefused.into());
                let (sender, _driver) = http_handshake(dial(host).ok_or_else(refused)?).await?;
                let address = std::net::Ipv4Addr::LOCALHOST.into();
                let tls = (self.0.tls)();
                return Ok(Connection { origin: origin.clone(), address, tls, sender, _driver });
            }
        }
        let found = tokio::net::lookup_host((host.as_str(), *port)).await.map_err(failed)?;
        let allowed: Vec<_> = found.filter(|address| hop.may_reach(address.ip())).collect();
        if allowed.is_empty() && hop == Hop::AfterPublic {
            return Err(Malformed(
                "a redirect from a public host to a private address is not followed".into(),
            ));
        }
        let socket = TcpStream::connect(allowed.as_slice()).await.map_err(failed)?;
        socket.set_nodelay(true).map_err(failed)?;
        let address = socket.peer_addr().map_err(failed)?.ip();
        let tls = (self.0.tls)();
        let (sender, _driver) = if origin.is_tls {
            let name = ServerName::try_from(host.clone())
                .map_err(|cause| Unreachable(format!("{host}: {cause}")))?;
            let stream =
                TlsConnector::from(tls.clone()).connect(name, socket).await.map_err(failed)?;
            // A server that we were redirected to is not the node, so its certificate is not noted.
            if hop == Hop::First {
                let (_, session) = stream.get_ref();
                self.note_expiry(session);
            }
            http_handshake(stream).await?
        } else {
            http_handshake(socket).await?
        };
        Ok(Connection { origin: origin.clone(), address, tls, sender, _driver })
    }
}

async fn http_handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<(SendRequest<Full<Bytes>>, AbortOnDropHandle<()>), CallError> {
    let handshake =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await;
    let (sender, connection) = handshake.map_err(|cause| Unreachable(describe(&cause)))?;
    let driver = tokio::spawn(async {
        // A failure of the connection reaches the caller through its request or its body.
        let _ = connection.await;
    });
    Ok((sender, AbortOnDropHandle::new(driver)))
}

/// Whether the address is one of the internet's, rather than of this machine or a private network.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let [first, second, ..] = v4.octets();
            // 100.64.0.0/10 is the shared address space of carrier-grade NAT.
            let is_shared = first == 100 && (64..128).contains(&second);
            !(v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || is_shared
                || first == 0
                || first >= 224)
        }
        // Only 2000::/3 is assigned for global use.
        IpAddr::V6(v6) => v6.segments()[0] >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::send::follow;

    #[test]
    fn private_addresses_are_known_in_every_spelling() {
        for private in [
            "127.0.0.1",
            "10.1.2.3",
            "192.168.0.1",
            "169.254.0.7",
            "100.64.0.1",
            "0.0.0.0",
            "::1",
            "fd00::1",
            "fe80::1",
            "::ffff:10.0.0.1",
        ] {
            assert!(!is_public(private.parse().unwrap()), "{private}");
        }
        assert!(
            is_public("198.51.100.7".parse().unwrap()) && is_public("2001:db8::1".parse().unwrap())
        );
    }

    #[tokio::test]
    async fn a_hop_from_a_public_host_never_reaches_a_private_one() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let tls = crate::trust::client_pinned_to(None).unwrap();
        let transport = Transport::new(move || tls.clone());
        let origin = Origin {
            is_tls: false,
            host: "localhost".into(),
            port: listener.local_addr().unwrap().port(),
        };
        assert!(matches!(transport.connect(&origin, Hop::AfterPublic).await, Err(Malformed(_))));
        assert!(transport.connect(&origin, Hop::AfterPrivate).await.is_ok());
    }

    #[test]
    fn a_location_keeps_its_dots() {
        assert_eq!(follow("https://a:8/mn/x", "/files/%2E%2E"), "https://a:8/files/%2E%2E");
        assert_eq!(follow("https://a/mn/x", "y"), "https://a/mn/y");
    }
}
