//! Sends one request over a `Transport`, and follows its redirects.
//!
//! A redirect is not followed from a public address to a private one, so that a node cannot point
//! us at our own network. Nor is it followed from https to http. The request's own headers go to
//! the first URL only.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderName};
use hyper::{Method, Request, Uri};
use tokio::time::timeout;

use super::CallError::{self, Broken, Malformed, Unreachable};
use super::gate::Permit;
use super::reply::Reply;
use super::transport::{CONNECT_TIMEOUT, Connection, Hop, Origin, Transport, is_public};
use crate::trust::describe;
use crate::types::excerpt;

pub const MAX_REDIRECTS: usize = 5;

/// A request that is to be sent.
#[derive(Clone)]
pub struct Outgoing {
    pub method: Method,
    pub url: String,
    pub headers: Vec<(HeaderName, String)>,
    pub body: Bytes,
    /// How long to wait for the head of the reply, and then for each piece of its body.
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

impl Transport {
    pub async fn send(&self, outgoing: Outgoing) -> Result<Reply, CallError> {
        self.send_with(outgoing, None).await
    }

    pub(super) async fn send_with(
        &self,
        mut outgoing: Outgoing,
        permit: Option<&Permit>,
    ) -> Result<Reply, CallError> {
        let mut came_from: Option<(Origin, IpAddr)> = None;
        for _ in 0..=MAX_REDIRECTS {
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
            let hop = match &came_from {
                None => Hop::First,
                Some((_, address)) if is_public(*address) => Hop::AfterPublic,
                Some(_) => Hop::AfterPrivate,
            };
            let (reply, address) = self.exchange(&outgoing, &uri, &origin, hop, permit).await?;
            let is_redirect = matches!(reply.status, 301 | 302 | 303 | 307 | 308)
                && outgoing.method == Method::GET
                && outgoing.follows_redirects;
            match reply.header(header::LOCATION) {
                Some(location) if is_redirect => outgoing.url = follow(&outgoing.url, location),
                _ => return Ok(reply),
            }
            outgoing.headers.clear();
            came_from = Some((origin, address));
        }
        Err(Malformed(format!("more than {MAX_REDIRECTS} redirects")))
    }

    /// Sends one request to one URL. Returns the reply, and the address that it came from.
    async fn exchange(
        &self,
        outgoing: &Outgoing,
        uri: &Uri,
        origin: &Origin,
        hop: Hop,
        permit: Option<&Permit>,
    ) -> Result<(Reply, IpAddr), CallError> {
        let mut reused = self.take_idle(origin, hop);
        loop {
            let is_reused = reused.is_some();
            let mut connection = match reused.take() {
                Some(connection) => connection,
                None => {
                    self.connect_within(CONNECT_TIMEOUT.min(outgoing.timeout), origin, hop).await?
                }
            };
            if connection.sender.ready().await.is_err() && is_reused {
                continue;
            }
            if let Some(permit) = permit {
                permit.pace().await?;
            }
            let sending = connection.sender.send_request(request(outgoing, uri)?);
            match timeout(outgoing.timeout, sending).await {
                Ok(Ok(response)) => {
                    let address = connection.address;
                    let reply = Reply::new(response, self.clone(), connection, outgoing.timeout);
                    return Ok((reply, address));
                }
                // The server closed the idle connection as we wrote to it. All our calls are safe
                // to repeat, so this one is sent again on a new connection.
                Ok(Err(_)) if is_reused => {}
                Ok(Err(cause)) => return Err(Broken(describe(&cause))),
                Err(_) => {
                    let waited = humantime::format_duration(outgoing.timeout);
                    return Err(Broken(format!("no answer within {waited}")));
                }
            }
        }
    }

    async fn connect_within(
        &self,
        limit: Duration,
        origin: &Origin,
        hop: Hop,
    ) -> Result<Connection, CallError> {
        // Boxed, because connecting is rare and a TLS handshake would make every call's future
        // large.
        match timeout(limit, Box::pin(self.connect(origin, hop))).await {
            Ok(outcome) => outcome,
            Err(_) => Err(Unreachable(format!("{} does not answer", origin.host))),
        }
    }
}

pub fn request(outgoing: &Outgoing, uri: &Uri) -> Result<Request<Full<Bytes>>, CallError> {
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

/// The URL that a `Location` header leads to. A whole URL or an absolute path is taken letter for
/// letter, since normalising it would remove a pid of `.` or `..`.
pub fn follow(from: &str, location: &str) -> String {
    let Ok(base) = url::Url::parse(from) else { return location.to_owned() };
    if location.starts_with("http://") || location.starts_with("https://") {
        location.to_owned()
    } else if location.starts_with('/') && !location.starts_with("//") {
        base.origin().ascii_serialization() + location
    } else {
        base.join(location).map_or_else(|_| location.to_owned(), String::from)
    }
}
