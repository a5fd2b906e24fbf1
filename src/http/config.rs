//! The `[http]` section of the configuration file sets up the listener for DataONE's API.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::browsers::WebOrigin;
use crate::model::settings::{Period, Size, Span, count};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    /// For how long after it was last current a host without a majority still serves public reads.
    pub stale_reads: Span,
    /// The rate limit for each caller. If unset, a default applies to all but callers on loopback.
    pub requests_per_second: Option<NonZeroU32>,
    pub max_connections: NonZeroU32,
    pub max_requests: NonZeroU32,
    pub max_event_streams: NonZeroU32,
    pub max_body: Size,
    pub read_timeout: Period,
    /// A reverse proxy sends this to prove that its forwarded certificate and address can be trusted.
    pub proxy_secret: Option<String>,
    /// The sites whose pages may write, and may call with the browser's credentials switched on.
    pub allowed_origins: Vec<WebOrigin>,
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 8443).into(),
            stale_reads: Span(Duration::ZERO),
            requests_per_second: None,
            max_connections: count(4096),
            max_requests: count(1024),
            max_event_streams: count(256),
            max_body: Size(2 << 20),
            read_timeout: Period::seconds(20),
            proxy_secret: None,
            allowed_origins: Vec::new(),
        }
    }
}
