//! [`Remote`] calls the admin API of a running host. It finds the address in the host's
//! configuration, and the admin token in the host's data folder.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use hyper::{Method, header};
use serde::de::DeserializeOwned;

use crate::client::{Outgoing, Reply, Transport};
use crate::config::Config;
use crate::model::reports::Outcome;
use crate::trust::client_pinned_to;
use crate::types::{excerpt, url};

const MAX_REPORT_BYTES: usize = 256 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// For the calls that may read every record.
const LONG_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

#[derive(Clone)]
pub struct Remote {
    /// The scheme, address and port of the admin listener.
    base: String,
    token: String,
    transport: Transport,
    timeout: Duration,
}

/// The names and values of a query string. Parameters with no value are left out.
pub type QueryParameters<'a> = &'a [(&'a str, Option<&'a str>)];

/// The value of a query parameter that is `true` if it is set, and otherwise left out.
pub fn flag(is_set: bool) -> Option<&'static str> {
    is_set.then_some("true")
}

/// The address at which to call a listener. One that listens everywhere is called on loopback.
fn address_to_call(listen: SocketAddr) -> SocketAddr {
    match listen {
        SocketAddr::V4(any) if any.ip().is_unspecified() => {
            (Ipv4Addr::LOCALHOST, any.port()).into()
        }
        SocketAddr::V6(any) if any.ip().is_unspecified() => {
            (Ipv6Addr::LOCALHOST, any.port()).into()
        }
        specific => specific,
    }
}

/// The host's own words for a failure, or else the start of the body.
fn error_message(body: &[u8]) -> String {
    let json: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    match json["error"].as_str() {
        Some(error) => error.to_owned(),
        None => excerpt(&String::from_utf8_lossy(body), 300),
    }
}

impl Remote {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let file = config.token_file();
        let token = std::fs::read_to_string(&file).map_err(|cause| {
            anyhow!("cannot read {}: {cause}; `d1cn serve` makes it on its first start, for its own user", file.display())
        })?;
        let address = address_to_call(config.admin.listen);
        let certificate = if config.admin.uses_tls() { config.tls_files().cert } else { None };
        let scheme = if certificate.is_some() { "https" } else { "http" };
        let tls = client_pinned_to(certificate.as_deref())?;
        let transport = Transport::new(move || tls.clone());
        Ok(Self {
            base: format!("{scheme}://{address}"),
            token: token.trim().to_owned(),
            transport,
            timeout: DEFAULT_TIMEOUT,
        })
    }

    pub fn console_link(&self) -> String {
        format!("{}/?token={}", self.base, url::encode(&self.token))
    }

    pub fn with_long_timeout(&self) -> Self {
        Self { timeout: LONG_TIMEOUT, ..self.clone() }
    }

    /// Sends a request. Any status but 200 is an error.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        query: QueryParameters<'_>,
        body: Vec<u8>,
    ) -> anyhow::Result<Reply> {
        let pairs: Vec<String> = query
            .iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", url::encode((*value)?))))
            .collect();
        let outgoing =
            Outgoing::new(method, format!("{}{path}?{}", self.base, pairs.join("&")), self.timeout);
        let headers = vec![(header::AUTHORIZATION, format!("Bearer {}", self.token))];
        let reply = self.transport.send(Outgoing { headers, body: body.into(), ..outgoing }).await;
        let mut reply = reply.map_err(|cause| {
            anyhow!(
                "no host answers at {}: {cause}; is `d1cn serve` running with this configuration?",
                self.base
            )
        })?;
        if reply.status == 200 {
            return Ok(reply);
        }
        if reply.status == 401 {
            bail!(
                "the host at {} rejects this data folder's admin.token: does another d1cn use that address?",
                self.base
            );
        }
        let body = reply.bytes(MAX_REPORT_BYTES).await?;
        bail!("{}", error_message(&body))
    }

    /// Sends a request, and reads its answer as JSON.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        query: QueryParameters<'_>,
        body: Vec<u8>,
    ) -> anyhow::Result<T> {
        let body = self.send(method, path, query, body).await?.bytes(MAX_REPORT_BYTES).await?;
        serde_json::from_slice(&body)
            .context("the host's answer cannot be read: does it run another release?")
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: QueryParameters<'_>,
    ) -> anyhow::Result<T> {
        self.call(Method::GET, path, query, Vec::new()).await
    }

    /// Posts an action, which takes all its arguments from the query.
    pub async fn act(&self, path: &str, query: QueryParameters<'_>) -> anyhow::Result<Outcome> {
        self.call(Method::POST, path, query, Vec::new()).await
    }
}
