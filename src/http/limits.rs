//! Limits how much of the host one caller, and all callers together, may use.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::config::HttpConfig;
use crate::model::caller::Caller;
use crate::model::settings::count;
use crate::types::{ApiError, ErrorKind, Subject};

const DEFAULT_REQUESTS_PER_SECOND: u32 = 500;
/// After this many checks, the rate limiter forgets the callers that it has not seen recently.
const CHECKS_BETWEEN_CLEANUPS: u64 = 4096;
/// Without this limit, scans of the whole catalogue could occupy every blocking thread.
const MAX_SCANS: usize = 16;
const MAX_WAIT_FOR_PERMIT: Duration = Duration::from_secs(10);
const MAX_BODY_BYTES_IN_MEMORY: usize = 192 << 20;

/// Whom a request is counted against: its subject, or its address if it is anonymous.
#[derive(Clone, PartialEq, Eq, Hash)]
enum RateKey {
    Subject(Subject),
    IpAddress(IpAddr),
}

impl RateKey {
    fn of(caller: &Caller, address: IpAddr) -> Self {
        if let Some(subject) = &caller.subject {
            return Self::Subject(subject.clone());
        }
        match address {
            IpAddr::V4(_) => Self::IpAddress(address),
            IpAddr::V6(v6) => {
                // One site has a whole /64, so the lower 64 bits do not tell callers apart.
                let network = Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64);
                Self::IpAddress(network.into())
            }
        }
    }
}

/// A semaphore that refuses callers when it has no permits left, instead of making them wait.
pub struct ConcurrencyLimit {
    permits: Arc<Semaphore>,
    /// What is limited, in the plural, for the error message.
    what: &'static str,
}

impl ConcurrencyLimit {
    fn new(permits: usize, what: &'static str) -> Self {
        Self { permits: Arc::new(Semaphore::new(permits)), what }
    }

    fn refusal(&self) -> ApiError {
        ApiError::unavailable(format_args!("too many {} at once; try again shortly", self.what))
    }

    pub fn take(&self, permits: u32) -> Result<OwnedSemaphorePermit, ApiError> {
        self.permits.clone().try_acquire_many_owned(permits).map_err(|_| self.refusal())
    }

    /// Waits a while for a permit. This is for callers that would not try again.
    pub async fn wait_for_one(&self) -> Result<OwnedSemaphorePermit, ApiError> {
        let waiting =
            tokio::time::timeout(MAX_WAIT_FOR_PERMIT, self.permits.clone().acquire_owned());
        waiting.await.ok().and_then(Result::ok).ok_or_else(|| self.refusal())
    }
}

pub struct CallerLimits {
    pub requests: ConcurrencyLimit,
    /// Separate from `requests`, so that replication goes on under any other load.
    pub callbacks: ConcurrencyLimit,
    pub scans: ConcurrencyLimit,
    pub searches: ConcurrencyLimit,
    pub subject_searches: ConcurrencyLimit,
    pub streams: ConcurrencyLimit,
    /// One permit for each byte of the large request bodies that are in memory.
    pub body_bytes: ConcurrencyLimit,
    rate: DefaultKeyedRateLimiter<RateKey>,
    exempts_loopback: bool,
    /// How many requests the rate limiter has checked.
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
            subject_searches: ConcurrencyLimit::new(MAX_SCANS, "searches for subjects"),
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

    /// Counts a request against its caller, and refuses it if the caller is over the rate limit.
    pub fn check_rate(&self, caller: &Caller, address: IpAddr) -> Result<(), ApiError> {
        if caller.is_admin || (self.exempts_loopback && address.is_loopback()) {
            return Ok(());
        }
        if self.checks.fetch_add(1, Ordering::Relaxed).is_multiple_of(CHECKS_BETWEEN_CLEANUPS) {
            self.rate.retain_recent();
            self.rate.shrink_to_fit();
        }
        if self.rate.check_key(&RateKey::of(caller, address)).is_err() {
            return Err(ErrorKind::InsufficientResources
                .because("too many requests from this caller; slow down")
                .with_status(429));
        }
        Ok(())
    }
}
