//! How much of the host one caller, and all callers together, may take.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::config::HttpConfig;
use crate::model::caller::Caller;
use crate::model::settings::count;
use crate::types::{ApiError, ErrorKind, Subject};

const DEFAULT_REQUESTS_PER_SECOND: u32 = 500;
const CHECKS_BETWEEN_CLEANUPS: u64 = 4096;
/// Scans of the whole catalogue would otherwise take all the threads that may block.
const MAX_SCANS: usize = 16;
const MAX_BODY_BYTES_IN_MEMORY: usize = 192 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
enum RateKey {
    Subject(Subject),
    IpAddress(IpAddr),
}

/// A number of places that refuses when full, instead of making callers wait.
pub struct ConcurrencyLimit(Arc<Semaphore>, &'static str);

impl ConcurrencyLimit {
    fn new(places: usize, of_what: &'static str) -> Self {
        Self(Arc::new(Semaphore::new(places)), of_what)
    }

    pub fn take(&self, places: u32) -> Result<OwnedSemaphorePermit, ApiError> {
        let full = |_| {
            ApiError::unavailable(format_args!("too many {} at once; try again shortly", self.1))
        };
        self.0.clone().try_acquire_many_owned(places).map_err(full)
    }
}

pub struct CallerLimits {
    pub requests: ConcurrencyLimit,
    /// Apart, so that replication goes on under any other load.
    pub callbacks: ConcurrencyLimit,
    pub scans: ConcurrencyLimit,
    pub searches: ConcurrencyLimit,
    pub streams: ConcurrencyLimit,
    pub body_bytes: ConcurrencyLimit,
    rate: DefaultKeyedRateLimiter<RateKey>,
    exempts_loopback: bool,
    checks: AtomicU64,
}

impl CallerLimits {
    pub fn new(config: &HttpConfig) -> Self {
        let requests = config.max_requests.get() as usize;
        Self {
            requests: ConcurrencyLimit::new(requests, "requests"),
            callbacks: ConcurrencyLimit::new(requests.max(1024), "replication callbacks"),
            scans: ConcurrencyLimit::new(MAX_SCANS, "listings"),
            searches: ConcurrencyLimit::new(MAX_SCANS, "searches"),
            streams: ConcurrencyLimit::new(
                config.max_event_streams.get() as usize,
                "event streams",
            ),
            body_bytes: ConcurrencyLimit::new(MAX_BODY_BYTES_IN_MEMORY, "large bodies"),
            rate: RateLimiter::keyed(Quota::per_second(
                config.requests_per_second.unwrap_or(count(DEFAULT_REQUESTS_PER_SECOND)),
            )),
            exempts_loopback: config.requests_per_second.is_none(),
            checks: AtomicU64::new(0),
        }
    }

    pub fn check_rate(&self, caller: &Caller, address: IpAddr) -> Result<(), ApiError> {
        if caller.is_admin || (self.exempts_loopback && address.is_loopback()) {
            return Ok(());
        }
        if self.checks.fetch_add(1, Ordering::Relaxed).is_multiple_of(CHECKS_BETWEEN_CLEANUPS) {
            self.rate.retain_recent();
            self.rate.shrink_to_fit();
        }
        let origin = match (&caller.subject, address) {
            (Some(subject), _) => RateKey::Subject(subject.clone()),
            // One site has a whole /64.
            (None, IpAddr::V6(v6)) => {
                RateKey::IpAddress(Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into())
            }
            (None, v4) => RateKey::IpAddress(v4),
        };
        let refusal = |_| {
            ErrorKind::InsufficientResources
                .because("too many requests from this caller; slow down")
                .with_status(429)
        };
        self.rate.check_key(&origin).map_err(refusal)
    }
}
