//! The gate that every call to one node passes: its connection limit, rate limit and circuit
//! breaker.
//!
//! A call first waits for a [`Permit`], which stands for one connection. Each request that it then
//! sends, redirects included, waits for the rate limit in [`Permit::pace`].

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use tokio::sync::{Mutex, watch};
use tokio_util::task::AbortOnDropHandle;

use super::CallError;
use crate::model::registry::NodeLimits;
use crate::model::settings::count;
use crate::rules::nodes::breaker::Breaker;
use crate::rules::nodes::throttle::Throttle;
use crate::store::Wakeups;

/// A fetch that takes longer stops counting as a worker, so that hanging nodes cannot use them all
/// up.
const MAX_WAIT_AS_WORKER: Duration = Duration::from_secs(2);

/// A semaphore whose size can change while it is in use.
#[derive(Clone)]
pub struct Slots(Arc<SlotsInner>);

struct SlotsInner {
    level: watch::Sender<Level>,
    /// Held by the one caller that is waiting for a slot, so that slots go out in order of arrival.
    queue: Mutex<()>,
}

struct Level {
    in_use: u32,
    limit: u32,
}

/// One of the `Slots`, given back when it is dropped.
pub struct Slot(Slots);

impl Slots {
    pub fn new(limit: NonZeroU32) -> Self {
        Self(Arc::new(SlotsInner {
            level: watch::Sender::new(Level { in_use: 0, limit: limit.get() }),
            queue: Mutex::default(),
        }))
    }

    pub fn resize(&self, limit: NonZeroU32) {
        self.0.level.send_modify(|level| level.limit = limit.get());
    }

    pub fn in_use(&self) -> u32 {
        self.0.level.borrow().in_use
    }

    async fn take(&self) -> Slot {
        let _first_in_line = self.0.queue.lock().await;
        let _ = self.0.level.subscribe().wait_for(|level| level.in_use < level.limit).await;
        self.0.level.send_modify(|level| level.in_use += 1);
        Slot(self.clone())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Self(Slots(slots)) = self;
        slots.level.send_modify(|level| level.in_use -= 1);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// As `Urgent`, and passes an open breaker too.
    Monitor,
    /// Goes ahead of the ordinary calls that are queued.
    Urgent,
    Normal,
    /// Also takes one of the host's harvest workers.
    Fetch,
}

pub struct Gate {
    connections: Slots,
    /// The host's harvest workers, which all its gates share.
    workers: Slots,
    /// Ordinary calls queue here first, so that an urgent call is at most second in line for a
    /// connection.
    ordinary_queue: Mutex<()>,
    /// The configured requests per second, which `throttle` may lower after a 429.
    rate: watch::Sender<NonZeroU32>,
    pacer: Mutex<Pacer>,
    throttle: parking_lot::Mutex<Throttle>,
    breaker: parking_lot::Mutex<Breaker>,
    breaker_changes: parking_lot::Mutex<Wakeups>,
    is_permitted: Box<dyn Fn() -> bool + Send + Sync>,
}

/// The clock that tokio's timers follow, so that a wait and the limiter agree on virtual time too.
struct RuntimeClock;

impl Clock for RuntimeClock {
    type Instant = std::time::Instant;

    fn now(&self) -> Self::Instant {
        tokio::time::Instant::now().into_std()
    }
}

/// Spaces requests evenly at one rate.
struct Pacer {
    rate: NonZeroU32,
    limiter: RateLimiter<NotKeyed, InMemoryState, RuntimeClock, NoOpMiddleware<std::time::Instant>>,
}

impl Pacer {
    /// Allows a burst of a hundredth of the rate, to make up for coarse timers. That hundredth is
    /// taken off the steady rate, so that no second holds more requests than it would without a
    /// burst.
    fn new(rate: NonZeroU32) -> Self {
        let spare = rate.get() / 100;
        let burst = NonZeroU32::MIN.saturating_add(spare);
        let steady = NonZeroU32::new(rate.get() - spare).unwrap_or(rate).min(count(100_000_000));
        let quota = Quota::per_second(steady).allow_burst(burst);
        let limiter = RateLimiter::direct_with_clock(quota, RuntimeClock);
        // The first burst is used up here, since whoever called the node before may just have had
        // one.
        let _ = limiter.check_n(burst);
        Self { rate, limiter }
    }
}

/// The right to use one connection to the node, held until the reply has been read.
pub struct Permit {
    gate: Arc<Gate>,
    priority: Priority,
    _connection: Slot,
    /// The task that holds a fetch's worker, until `MAX_WAIT_AS_WORKER` or until this is dropped.
    _worker: Option<AbortOnDropHandle<()>>,
}

impl Gate {
    /// `is_permitted` is asked at the last moment before each call.
    pub fn new(
        limits: NodeLimits,
        workers: Slots,
        is_permitted: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            connections: Slots::new(limits.connections),
            workers,
            ordinary_queue: Mutex::default(),
            rate: watch::Sender::new(limits.requests_per_second),
            pacer: Mutex::new(Pacer::new(limits.requests_per_second)),
            throttle: parking_lot::Mutex::new(Throttle::new(RuntimeClock.now())),
            breaker: Default::default(),
            breaker_changes: Default::default(),
            is_permitted: Box::new(is_permitted),
        }
    }

    pub fn set_limits(&self, limits: NodeLimits) {
        self.connections.resize(limits.connections);
        self.rate.send_replace(limits.requests_per_second);
    }

    pub fn connections_in_use(&self) -> u32 {
        self.connections.in_use()
    }

    pub fn breaker(&self) -> Breaker {
        self.breaker.lock().clone()
    }

    pub fn breaker_changes(&self) -> watch::Receiver<()> {
        self.breaker_changes.lock().subscribe()
    }

    pub(super) fn succeeded(&self) {
        let mut breaker = self.breaker.lock();
        if breaker.failures > 0 {
            breaker.succeeded();
            self.breaker_changes.lock().wake();
        }
    }

    /// A ping or a connection has failed.
    pub(super) fn failed(&self, cause: &CallError) {
        self.breaker.lock().failed(cause.to_string());
        self.breaker_changes.lock().wake();
    }

    pub(super) fn one_call_failed(&self, cause: &CallError) {
        self.breaker.lock().one_call_failed(cause.to_string());
        self.breaker_changes.lock().wake();
    }

    /// The node has answered 429.
    pub(super) fn slow_down(&self, url: &str, retry_after: Option<Duration>) {
        self.throttle.lock().note_refusal(url, retry_after, RuntimeClock.now());
    }

    pub(super) fn was_not_throttled(&self, url: &str) {
        self.throttle.lock().note_answer(url);
    }

    /// Waits out what the node last asked for this URL, without holding a connection.
    pub(super) async fn wait_for_url(&self, url: &str) {
        let pause = self.throttle.lock().pause_of(url);
        if let Some(until) = pause {
            tokio::time::sleep_until(until.into()).await;
        }
    }

    fn admits(&self, priority: Priority) -> Result<(), CallError> {
        let breaker_allows = priority == Priority::Monitor || !self.breaker.lock().is_open();
        if breaker_allows && (self.is_permitted)() { Ok(()) } else { Err(CallError::HeldBack) }
    }

    /// Runs a ping that another host makes, counting it against this gate's connections and rate.
    pub async fn run_remote_ping<T>(
        self: &Arc<Self>,
        ping: impl Future<Output = T>,
    ) -> Result<T, CallError> {
        let permit = self.enter(Priority::Monitor).await?;
        permit.pace().await?;
        Ok(ping.await)
    }

    /// Waits for a free connection, and for a fetch also for a free worker.
    pub(super) async fn enter(self: &Arc<Self>, priority: Priority) -> Result<Permit, CallError> {
        let is_ordinary = matches!(priority, Priority::Normal | Priority::Fetch);
        let turn = if is_ordinary { Some(self.ordinary_queue.lock().await) } else { None };
        let _connection = self.connections.take().await;
        drop(turn);
        self.admits(priority)?;
        let _worker =
            if priority == Priority::Fetch { Some(self.take_worker().await) } else { None };
        Ok(Permit { gate: self.clone(), priority, _connection, _worker })
    }

    async fn take_worker(&self) -> AbortOnDropHandle<()> {
        let slot = self.workers.take().await;
        AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::time::sleep(MAX_WAIT_AS_WORKER).await;
            drop(slot);
        }))
    }
}

impl Permit {
    /// Waits until one more request may go out.
    pub(super) async fn pace(&self) -> Result<(), CallError> {
        let mut pacer = self.gate.pacer.lock().await;
        loop {
            let now = RuntimeClock.now();
            let (rate, paused_until) = {
                let mut throttle = self.gate.throttle.lock();
                (throttle.rate(*self.gate.rate.borrow(), now), throttle.paused_until)
            };
            if pacer.rate != rate {
                *pacer = Pacer::new(rate);
            }
            let wait = if now < paused_until {
                paused_until - now
            } else if let Err(not_yet) = pacer.limiter.check() {
                not_yet.wait_time_from(now)
            } else {
                self.gate.throttle.lock().note_call(now);
                break;
            };
            tokio::time::sleep(wait).await;
        }
        self.gate.admits(self.priority)
    }

    pub(super) fn gate(&self) -> &Gate {
        &self.gate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_buys_no_more_than_a_hundredth_of_a_seconds_calls() {
        for (rate, burst) in [(25, 1), (1000, 11)] {
            let could_ever_pass =
                |calls| Pacer::new(count(rate)).limiter.check_n(count(calls)).is_ok();
            assert!(could_ever_pass(burst) && !could_ever_pass(burst + 1), "{rate}");
        }
    }
}
