//! What an actor owns: its children, its tasks and its wake-ups. All of them end when it does.

use std::collections::HashMap;
use std::convert::Infallible;
use std::marker::PhantomData;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ractor::{ActorCell, ActorId, SpawnErr};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;
use tracing::Instrument;

use super::monitor::{FROZEN_AFTER, Monitor, Signal, WATCHDOG_INTERVAL};
use crate::rules::time::retry::back_off;
use crate::types::Timestamp;

const FIRST_RESTART_WAIT: Duration = Duration::from_millis(50);
/// A child that has run this long starts its back-off anew.
const STABLE_AFTER: Duration = Duration::from_secs(30);
/// A timer that fired at once could keep an actor busy while no time passes.
const MIN_SLEEP: Duration = Duration::from_millis(1);
/// Waits are often worked out from the wall clock, which may be set while the actor sleeps.
const MAX_SLEEP: Duration = Duration::from_secs(60);

/// Starts a child under the given supervisor.
pub(super) type Launch =
    Box<dyn Fn(ActorCell) -> BoxFuture<'static, Result<ActorId, SpawnErr>> + Send + Sync>;

struct Child {
    monitor: Arc<Monitor>,
    launch: Launch,
    started: Instant,
    failures_in_a_row: u32,
}

/// The actor's one timed wake-up.
struct Timer {
    at: Instant,
    task: AbortHandle,
}

/// `M` is the type of the actor's messages.
pub struct Context<M = Infallible> {
    monitor: Arc<Monitor>,
    cell: ActorCell,
    children: HashMap<String, Child>,
    /// The names of the children that are running, by the id under which ractor reports their end.
    running: HashMap<ActorId, String>,
    tasks: JoinSet<()>,
    timer: Option<Timer>,
    has_watchdog: bool,
    message: PhantomData<fn(M)>,
}

impl<M: Send + 'static> Context<M> {
    pub(super) fn new(monitor: Arc<Monitor>, cell: ActorCell) -> Self {
        Self {
            monitor,
            cell,
            children: HashMap::new(),
            running: HashMap::new(),
            tasks: JoinSet::new(),
            timer: None,
            has_watchdog: false,
            message: PhantomData,
        }
    }

    /// This actor as it is seen from outside, with all below it.
    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// Runs slow work beside the actor, which gets the result as a message.
    pub fn spawn(&mut self, work: impl Future<Output = M> + Send + 'static) {
        self.start_task(Box::pin(work).map(|message| Some(Signal::Message(message))));
    }

    /// Runs slow work beside the actor, which hears no more of it unless it panics.
    pub fn spawn_detached(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.start_task(Box::pin(work).map(|()| None));
    }

    fn start_task(
        &mut self,
        task: impl Future<Output = Option<Signal<M>>> + Send + 'static,
    ) -> AbortHandle {
        // A `JoinSet` keeps each finished task until it is asked for it.
        while self.tasks.try_join_next().is_some() {}
        let monitor = self.monitor.clone();
        let cell = self.cell.clone();
        let reporting = async move {
            let outcome = AssertUnwindSafe(task).catch_unwind().await;
            if let Some(signal) = outcome.unwrap_or(Some(Signal::TaskPanicked)) {
                monitor.post(&cell, signal);
            }
        };
        self.tasks.spawn(reporting.instrument(self.monitor.span.clone()))
    }

    /// However often this is called, only one wake-up waits in the mailbox.
    pub fn wake_soon(&self) {
        self.monitor.wake();
    }

    /// Wakes the actor after each change of the channel's value.
    pub fn wake_on<T: Send + Sync + 'static>(&mut self, mut changes: watch::Receiver<T>) {
        let monitor = self.monitor.clone();
        self.start_task(async move {
            while changes.changed().await.is_ok() {
                monitor.wake();
            }
            None
        });
    }

    /// Sets the actor's timer, unless it is already set to fire sooner.
    pub fn wake_in(&mut self, wait: Duration) {
        let now = Instant::now();
        let at = now + wait.clamp(MIN_SLEEP, MAX_SLEEP);
        if let Some(timer) = &self.timer
            && now < timer.at
        {
            if timer.at <= at {
                return;
            }
            timer.task.abort();
        }
        let monitor = self.monitor.clone();
        let task = self.start_task(async move {
            tokio::time::sleep_until(at).await;
            monitor.wake();
            None
        });
        self.timer = Some(Timer { at, task });
    }

    pub fn wake_at(&mut self, time: Timestamp) {
        // Timestamps are whole milliseconds, and the time must have come when the actor looks.
        self.wake_in(time.since(Timestamp::now()) + Duration::from_millis(1));
    }

    pub fn has_child(&self, name: &str) -> bool {
        self.children.contains_key(name)
    }

    pub(super) async fn add_child(
        &mut self,
        monitor: Arc<Monitor>,
        launch: Launch,
    ) -> Result<(), SpawnErr> {
        let name = monitor.name.clone();
        self.dismiss(&name);
        let id = launch(self.cell.clone()).await?;
        self.running.insert(id, name.clone());
        self.monitor.add_child(monitor.clone());
        let child = Child { monitor, launch, started: Instant::now(), failures_in_a_row: 0 };
        self.children.insert(name, child);
        if !self.has_watchdog {
            self.start_watchdog();
        }
        Ok(())
    }

    /// Ends a child for good.
    pub fn dismiss(&mut self, name: &str) {
        if let Some(child) = self.children.remove(name)
            && let Some(cell) = child.monitor.detach()
        {
            self.running.remove(&cell.get_id());
            cell.kill();
        }
        self.monitor.remove_child(name);
    }

    /// One task watches all the children. A timeout around each message would cost a timer for every
    /// message, and would never fire for an actor that blocks its thread.
    fn start_watchdog(&mut self) {
        self.has_watchdog = true;
        let monitor = self.monitor.clone();
        let cell = self.cell.clone();
        self.spawn_detached(async move {
            loop {
                tokio::time::sleep(WATCHDOG_INTERVAL).await;
                for name in monitor.find_frozen_children() {
                    monitor.post(&cell, Signal::<M>::ChildFrozen(name));
                }
            }
        });
    }

    /// The child may have finished its message since the watchdog looked.
    pub(super) fn end_child_if_frozen(&mut self, name: &str) {
        if let Some(child) = self.children.get(name)
            && child.monitor.is_frozen()
            && let Some(cell) = child.monitor.cell()
        {
            cell.kill();
            // An actor that blocks its thread does not notice the kill, so its end is not waited for.
            let seconds = FROZEN_AFTER.as_secs();
            self.child_ended(&cell, format!("it was frozen in one message for {seconds} seconds"));
        }
    }

    /// Logs the end of a child, and schedules its restart.
    pub(super) fn child_ended(&mut self, cell: &ActorCell, cause: String) {
        let Some(name) = self.running.remove(&cell.get_id()) else { return };
        let Some(child) = self.children.get_mut(&name) else { return };
        let was_stable = child.started.elapsed() >= STABLE_AFTER;
        child.failures_in_a_row = if was_stable { 1 } else { child.failures_in_a_row + 1 };
        let wait = back_off(FIRST_RESTART_WAIT, child.failures_in_a_row);
        tracing::warn!(actor = name, cause, ?wait, "an actor ended and will be restarted");
        child.monitor.failed(cause);
        self.start_task(async move {
            tokio::time::sleep(wait).await;
            Some(Signal::RestartChild(name))
        });
    }

    pub(super) async fn restart_child(&mut self, name: &str) -> anyhow::Result<()> {
        // During the back-off, the child may have been dismissed, or replaced by one of the same name.
        if let Some(child) = self.children.get_mut(name)
            && child.monitor.cell().is_none()
        {
            child.started = Instant::now();
            let id = (child.launch)(self.cell.clone()).await?;
            self.running.insert(id, name.to_owned());
            child.monitor.restarted();
        }
        Ok(())
    }
}
