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

const DEFAULT_RATE: u32 = 500;
const FORGET_CALLERS_EVERY: u64 = 4096;
/// Scans of the whole catalogue would otherwise take all the threads that may block.
const SCANS_AT_ONCE: usize = 16;
const BODY_BYTES_AT_ONCE: usize = 192 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Origin {
    Subject(Subject),
    HostAddress(IpAddr),
}

/// A number of places that refuses when full, instead of making callers wait.
pub struct Room(Arc<Semaphore>, &'static str);

impl Room {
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
    pub requests: Room,
    /// Apart, so that replication goes on under any other load.
    pub callbacks: Room,
    pub scans: Room,
    pub searches: Room,
    pub streams: Room,
    pub body_bytes: Room,
    rate: DefaultKeyedRateLimiter<Origin>,
    spares_loopback: bool,
    checks: AtomicU64,
}

impl CallerLimits {
    pub fn new(config: &HttpConfig) -> Self {
        let requests = config.max_requests.get() as usize;
        Self {
            requests: Room::new(requests, "requests"),
            callbacks: Room::new(requests.max(1024), "replication callbacks"),
            scans: Room::new(SCANS_AT_ONCE, "listings"),
            searches: Room::new(SCANS_AT_ONCE, "searches"),
            streams: Room::new(config.max_event_streams.get() as usize, "event streams"),
            body_bytes: Room::new(BODY_BYTES_AT_ONCE, "large bodies"),
            rate: RateLimiter::keyed(Quota::per_second(
                config.requests_per_second.unwrap_or(count(DEFAULT_RATE)),
            )),
            spares_loopback: config.requests_per_second.is_none(),
            checks: AtomicU64::new(0),
        }
    }

    pub fn check_rate(&self, caller: &Caller, address: IpAddr) -> Result<(), ApiError> {
        if caller.is_admin || (self.spares_loopback && address.is_loopback()) {
            return Ok(());
        }
        if self.checks.fetch_add(1, Ordering::Relaxed).is_multiple_of(FORGET_CALLERS_EVERY) {
            self.rate.retain_recent();
            self.rate.shrink_to_fit();
        }
        let origin = match (&caller.subject, address) {
            (Some(subject), _) => Origin::Subject(subject.clone()),
            // One site has a whole /64.
            (None, IpAddr::V6(v6)) => {
                Origin::HostAddress(Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into())
            }
            (None, v4) => Origin::HostAddress(v4),
        };
        let refusal = |_| {
            ErrorKind::InsufficientResources
                .because("too many requests from this caller; slow down")
                .with_status(429)
        };
        self.rate.check_key(&origin).map_err(refusal)
    }
}
