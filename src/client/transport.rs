//! HTTP/1.1 on hyper, with a pool that never opens more connections than there are calls.
//!
//! Paths go out exactly as given. The usual clients would resolve a pid of `..` away.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{self, HeaderName};
use hyper::{Method, Request, Uri};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::CallError::{self, Broken, Malformed, Unreachable};
use super::gate::Pass;
use super::reply::Reply;
use crate::trust::{Credential, Trust, describe};
use crate::types::{Timestamp, excerpt};

/// Shorter than Apache's and gunicorn's five seconds, so that we rarely meet a closing connection.
const LONGEST_IDLE: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const MOST_REDIRECTS: usize = 5;

#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub url: String,
    pub headers: Vec<(HeaderName, String)>,
    pub body: Bytes,
    /// For the head of the reply.
    pub timeout: Duration,
    pub follows_redirects: bool,
}

impl Outgoing {
    pub fn new(method: Method, url: String, timeout: Duration) -> Self {
        Self {
            method,
            url,
            headers: Vec::new(),
            body: Bytes::new(),
            timeout,
            follows_redirects: true,
        }
    }

    pub fn with_body(mut self, content_type: String, body: Vec<u8>) -> Self {
        self.headers.push((header::CONTENT_TYPE, content_type));
        Self { body: body.into(), ..self }
    }
}

#[derive(Debug, Clone, PartialEq)]
struct Origin {
    is_tls: bool,
    host: String,
    port: u16,
}

impl Origin {
    fn of(uri: &Uri) -> Option<Self> {
        let is_tls = match uri.scheme_str()? {
            "https" => true,
            "http" => false,
            _ => return None,
        };
        let port = uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 });
        Some(Self { is_tls, host: uri.host()?.trim_matches(['[', ']']).to_owned(), port })
    }
}

pub(super) struct Connection {
    origin: Origin,
    address: IpAddr,
    tls: Arc<ClientConfig>,
    sender: SendRequest<Full<Bytes>>,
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

/// Connects to a machine of the simulator by its name, unless that refuses.
#[cfg(test)]
pub type Dial = Arc<dyn Fn(&str) -> Option<tokio::io::DuplexStream> + Send + Sync>;

#[derive(Clone)]
pub struct Transport(Arc<Pool>);

struct Pool {
    network: Network,
    tls: Box<dyn Fn() -> Arc<ClientConfig> + Send + Sync>,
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

    /// Calls with whatever certificate is loaded at the time.
    pub fn trusting(trust: Arc<Trust>) -> Self {
        Self::new(move || trust.keys().client.clone())
    }

    /// When the certificate of the server last connected to runs out.
    pub fn certificate_expires(&self) -> Option<Timestamp> {
        *self.0.certificate_expires.lock()
    }

    pub async fn send(&self, outgoing: Outgoing) -> Result<Reply, CallError> {
        self.send_with(outgoing, None).await
    }

    pub(super) async fn send_with(
        &self,
        mut outgoing: Outgoing,
        pass: Option<&Pass>,
    ) -> Result<Reply, CallError> {
        let mut came_from: Option<(Origin, IpAddr)> = None;
        for _ in 0..=MOST_REDIRECTS {
            let unusable = || {
                Malformed(format!(
                    "\"{}\" is not an http or https URL",
                    excerpt(&outgoing.url, 200)
                ))
            };
            let uri: Uri = outgoing.url.parse().map_err(|_| unusable())?;
            let origin = Origin::of(&uri).ok_or_else(unusable)?;
            if came_from.as_ref().is_some_and(|(earlier, _)| earlier.is_tls && !origin.is_tls) {
                return Err(Malformed("a redirect from https to http is not followed".into()));
            }
            let only_public = came_from.as_ref().is_some_and(|(_, address)| is_public(*address));
            let (reply, address) = self
                .exchange(&outgoing, &uri, &origin, (only_public, came_from.is_none()), pass)
                .await?;
            let is_redirect = matches!(reply.status, 301 | 302 | 303 | 307 | 308)
                && outgoing.method == Method::GET
                && outgoing.follows_redirects;
            match reply.header(header::LOCATION).filter(|_| is_redirect) {
                Some(location) => outgoing.url = follow(&outgoing.url, location),
                None => return Ok(reply),
            }
            outgoing.headers.clear();
            came_from = Some((origin, address));
        }
        Err(Malformed(format!("more than {MOST_REDIRECTS} redirects")))
    }

    async fn exchange(
        &self,
        outgoing: &Outgoing,
        uri: &Uri,
        origin: &Origin,
        (only_public, is_first_hop): (bool, bool),
        pass: Option<&Pass>,
    ) -> Result<(Reply, IpAddr), CallError> {
        let mut reused = self.take_idle(origin, only_public);
        loop {
            let is_reused = reused.is_some();
            let mut connection = match reused.take() {
                Some(connection) => connection,
                None => {
                    let connecting = timeout(
                        CONNECT_TIMEOUT.min(outgoing.timeout),
                        // Rare, and a TLS handshake is large.
                        Box::pin(self.connect(origin, only_public, is_first_hop)),
                    );
                    connecting
                        .await
                        .map_err(|_| Unreachable(format!("{} does not answer", origin.host)))??
                }
            };
            if connection.sender.ready().await.is_err() && is_reused {
                continue;
            }
            if let Some(pass) = pass {
                pass.pace().await?;
            }
            match timeout(outgoing.timeout, connection.sender.send_request(request(outgoing, uri)?))
                .await
            {
                Ok(Ok(response)) => {
                    let address = connection.address;
                    return Ok((
                        Reply::new(response, self.clone(), connection, outgoing.timeout),
                        address,
                    ));
                }
                // The server closed it as we wrote. All our calls are safe to repeat.
                Ok(Err(_)) if is_reused => {}
                Ok(Err(cause)) => return Err(Broken(describe(&cause))),
                Err(_) => {
                    return Err(Broken(format!(
                        "no answer within {}",
                        humantime::format_duration(outgoing.timeout)
                    )));
                }
            }
        }
    }

    /// With no connection to this origin at hand, one to another is closed, to keep the count.
    fn take_idle(&self, origin: &Origin, only_public: bool) -> Option<Connection> {
        let (tls, mut idle) = ((self.0.tls)(), self.0.idle.lock());
        idle.retain(|(it, since)| {
            since.elapsed() < LONGEST_IDLE && Arc::ptr_eq(&it.tls, &tls) && !it.sender.is_closed()
        });
        let fits =
            |it: &Connection| it.origin == *origin && (!only_public || is_public(it.address));
        let position = idle
            .iter()
            .rposition(|(connection, _)| fits(connection))
            .or(idle.len().checked_sub(1))?;
        Some(idle.remove(position).0).filter(fits)
    }

    pub(super) fn put_back(&self, connection: Connection) {
        self.0.idle.lock().push((connection, Instant::now()));
    }

    async fn connect(
        &self,
        origin: &Origin,
        only_public: bool,
        is_first_hop: bool,
    ) -> Result<Connection, CallError> {
        let Origin { host, port, .. } = origin;
        let failed = |cause: std::io::Error| {
            Unreachable(format!("cannot connect to {host}:{port}: {}", describe(&cause)))
        };
        match &self.0.network {
            Network::Tcp => {}
            #[cfg(test)]
            Network::InMemory(dial) => {
                let refused = || failed(std::io::ErrorKind::ConnectionRefused.into());
                let (sender, _driver) = speak_http(dial(host).ok_or_else(refused)?).await?;
                let address = std::net::Ipv4Addr::LOCALHOST.into();
                let tls = (self.0.tls)();
                return Ok(Connection { origin: origin.clone(), address, tls, sender, _driver });
            }
        }
        let found = tokio::net::lookup_host((host.as_str(), *port)).await.map_err(failed)?;
        let allowed: Vec<_> =
            found.filter(|address| !only_public || is_public(address.ip())).collect();
        if allowed.is_empty() && only_public {
            return Err(Malformed(
                "a redirect from a public host to a private address is not followed".into(),
            ));
        }
        let socket = TcpStream::connect(allowed.as_slice()).await.map_err(failed)?;
        socket.set_nodelay(true).map_err(failed)?;
        let (address, tls) = (socket.peer_addr().map_err(failed)?.ip(), (self.0.tls)());
        let (sender, _driver) = if origin.is_tls {
            let name = ServerName::try_from(host.clone())
                .map_err(|cause| Unreachable(format!("{host}: {cause}")))?;
            let stream =
                TlsConnector::from(tls.clone()).connect(name, socket).await.map_err(failed)?;
            let certificate = stream
                .get_ref()
                .1
                .peer_certificates()
                .and_then(<[_]>::first)
                .filter(|_| is_first_hop);
            if let Some(Ok(credential)) = certificate.map(|der| Credential::from_certificate(der)) {
                *self.0.certificate_expires.lock() = Some(credential.expires);
            }
            speak_http(stream).await?
        } else {
            speak_http(socket).await?
        };
        Ok(Connection { origin: origin.clone(), address, tls, sender, _driver })
    }
}

async fn speak_http(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> Result<(SendRequest<Full<Bytes>>, AbortOnDropHandle<()>), CallError> {
    let handshake =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await;
    let (sender, connection) = handshake.map_err(|cause| Unreachable(describe(&cause)))?;
    Ok((sender, AbortOnDropHandle::new(tokio::spawn(async { drop(connection.await) }))))
}

fn request(outgoing: &Outgoing, uri: &Uri) -> Result<Request<Full<Bytes>>, CallError> {
    let mut request = Request::builder()
        .method(outgoing.method.clone())
        .uri(uri.path_and_query().map_or("/", |path| path.as_str()))
        .header(header::HOST, uri.authority().map_or("", |authority| authority.as_str()))
        .header(header::USER_AGENT, concat!("d1cn/", env!("CARGO_PKG_VERSION")));
    for (name, value) in &outgoing.headers {
        request = request.header(name, value);
    }
    request.body(Full::new(outgoing.body.clone())).map_err(|cause| Unreachable(cause.to_string()))
}

/// Where a `Location` leads. Absolute ones are taken letter for letter.
fn follow(from: &str, location: &str) -> String {
    let Ok(base) = url::Url::parse(from) else { return location.to_owned() };
    if location.starts_with("http://") || location.starts_with("https://") {
        location.to_owned()
    } else if location.starts_with('/') && !location.starts_with("//") {
        base.origin().ascii_serialization() + location
    } else {
        base.join(location).map_or_else(|_| location.to_owned(), String::from)
    }
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let [first, second, ..] = v4.octets();
            let is_shared = first == 100 && (64..128).contains(&second);
            !(v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || is_shared
                || first == 0
                || first >= 224)
        }
        // Only the block assigned for global use.
        IpAddr::V6(v6) => v6.segments()[0] >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert!(matches!(transport.connect(&origin, true, false).await, Err(Malformed(_))));
        assert!(transport.connect(&origin, false, false).await.is_ok());
    }

    #[test]
    fn a_location_keeps_its_dots() {
        assert_eq!(follow("https://a:8/mn/x", "/files/%2E%2E"), "https://a:8/files/%2E%2E");
        assert_eq!(follow("https://a/mn/x", "y"), "https://a/mn/y");
    }
}
