//! What can be seen of an actor from outside, and done to it, without its help.
//!
//! Asking each actor for its state by message would be simpler, but an actor that is stuck would never
//! answer, and that is just when somebody looks. So each actor leaves its state in its monitor between
//! messages. The monitor also outlives the actor's restarts, and counts them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ractor::{ActorCell, ActorStatus as CellStatus};
use tokio::time::Instant;
use tracing::Span;

use crate::model::reports::actors::{ActorFailure, ActorStatus, ActorView, Kind};
use crate::types::Timestamp;

/// After this long in one message, an actor is shown as busy, since its state may be out of date.
const BUSY_AFTER: Duration = Duration::from_secs(1);
/// Longer than any message should take: a write gives up on the cluster after 30 seconds.
pub(super) const FROZEN_AFTER: Duration = Duration::from_secs(120);
pub(super) const WATCHDOG_INTERVAL: Duration = Duration::from_secs(10);
/// The watchdog's looks are counted instead of the time that has passed. Otherwise every busy actor
/// would seem frozen after the whole process had been suspended.
const LOOKS_UNTIL_FROZEN: u64 = FROZEN_AFTER.as_secs() / WATCHDOG_INTERVAL.as_secs() + 1;
/// While more messages wait, the actor's state is serialised only after every so many.
const MESSAGES_PER_OBSERVATION: u64 = 16;

/// Kept apart from the monitors, since those go when their actors are dismissed.
static RESTARTS: AtomicU64 = AtomicU64::new(0);

pub fn restarts_so_far() -> u64 {
    RESTARTS.load(Ordering::Relaxed)
}

/// All that can be in an actor's mailbox.
pub(super) enum Signal<M> {
    Message(M),
    Wake,
    /// The back-off of the child with this name is over.
    RestartChild(String),
    ChildFrozen(String),
    TaskPanicked,
}

/// It has no serialisation, so ractor_cluster offers the actor to no other host.
impl<M: Send + 'static> ractor::Message for Signal<M> {}

pub struct Monitor {
    pub(super) name: String,
    pub(super) kind: Kind,
    /// Covers the actor's messages and its tasks.
    pub(super) span: Span,
    /// Counted here, because ractor does not tell the length of a mailbox.
    mailbox: AtomicI64,
    wake_is_pending: AtomicBool,
    /// Posts `Signal::Wake` with the actor's message type, which the monitor does not otherwise know.
    post_wake: fn(&Monitor, &ActorCell),
    activity: Mutex<Activity>,
    children: Mutex<BTreeMap<String, Arc<Monitor>>>,
}

#[derive(Default)]
struct Activity {
    /// Absent between the actor's end and its restart.
    cell: Option<ActorCell>,
    busy_since: Option<Instant>,
    /// How often the watchdog has seen the actor in its current message.
    looks_while_busy: u64,
    must_panic: bool,
    handled: u64,
    restarts: u64,
    last_failure: Option<ActorFailure>,
    /// As JSON text, since it is written far more often than it is read.
    observed_state: Vec<u8>,
}

impl Monitor {
    pub(super) fn new<M: Send + 'static>(name: String, kind: Kind) -> Self {
        Self {
            // An actor outlives the message in which it was started, so that is not its parent span.
            // The span has the highest level, so that no log level leaves a line without it. Its field
            // is not called `name`, because JSON logs use that key for the span's own name.
            span: tracing::error_span!(parent: None, "actor", id = name.as_str()),
            name,
            kind,
            mailbox: AtomicI64::new(0),
            wake_is_pending: AtomicBool::new(false),
            post_wake: |monitor, cell| monitor.post(cell, Signal::<M>::Wake),
            activity: Mutex::default(),
            children: Mutex::default(),
        }
    }

    pub(super) fn cell(&self) -> Option<ActorCell> {
        self.activity.lock().cell.clone()
    }

    /// The actor has started, with an empty mailbox.
    pub(super) fn attach(&self, cell: ActorCell) {
        self.mailbox.store(0, Ordering::Relaxed);
        self.activity.lock().cell = Some(cell);
        self.wake_is_pending.store(false, Ordering::SeqCst);
    }

    /// The actor has ended or is about to, and its children with it.
    pub(super) fn detach(&self) -> Option<ActorCell> {
        self.children.lock().clear();
        let mut activity = self.activity.lock();
        activity.busy_since = None;
        activity.cell.take()
    }

    pub(super) fn failed(&self, cause: String) {
        self.detach();
        self.activity.lock().last_failure = Some(ActorFailure { at: Timestamp::now(), cause });
    }

    pub(super) fn restarted(&self) {
        RESTARTS.fetch_add(1, Ordering::Relaxed);
        self.activity.lock().restarts += 1;
    }

    pub(super) fn add_child(&self, child: Arc<Monitor>) {
        self.children.lock().insert(child.name.clone(), child);
    }

    pub(super) fn remove_child(&self, name: &str) {
        self.children.lock().remove(name);
    }

    /// A copy of the list, so that no lock is held while the children are looked at.
    fn children(&self) -> Vec<Arc<Monitor>> {
        self.children.lock().values().cloned().collect()
    }

    pub(super) fn post<M: Send + 'static>(&self, cell: &ActorCell, signal: Signal<M>) {
        self.mailbox.fetch_add(1, Ordering::Relaxed);
        if cell.send_message(signal).is_err() {
            self.mailbox.fetch_sub(1, Ordering::Relaxed);
        }
    }

    pub(super) fn wake(&self) {
        let was_pending = self.wake_is_pending.swap(true, Ordering::SeqCst);
        if !was_pending && let Some(cell) = self.cell() {
            (self.post_wake)(self, &cell);
        }
    }

    pub(super) fn begin_message(&self) {
        self.mailbox.fetch_sub(1, Ordering::Relaxed);
        let mut activity = self.activity.lock();
        activity.busy_since = Some(Instant::now());
        activity.looks_while_busy = 0;
    }

    /// Panics if an operator has asked for that, to try out the supervision.
    pub(super) fn begin_wake(&self) {
        self.wake_is_pending.store(false, Ordering::SeqCst);
        let must_panic = std::mem::take(&mut self.activity.lock().must_panic);
        assert!(!must_panic, "an operator asked {} to panic", self.name);
    }

    pub(super) fn end_message(&self, observe: impl FnOnce() -> Vec<u8>) {
        let is_idle = self.mailbox.load(Ordering::Relaxed) <= 0;
        let is_due =
            is_idle || self.activity.lock().handled.is_multiple_of(MESSAGES_PER_OBSERVATION);
        let state = is_due.then(observe);

        let mut activity = self.activity.lock();
        activity.busy_since = None;
        activity.handled += 1;
        if let Some(state) = state {
            activity.observed_state = state;
        }
    }

    /// One look of the watchdog. Gives the names of the children that are frozen.
    pub(super) fn find_frozen_children(&self) -> Vec<String> {
        let mut frozen = Vec::new();
        for child in self.children() {
            child.activity.lock().looks_while_busy += 1;
            if child.is_frozen() {
                frozen.push(child.name.clone());
            }
        }
        frozen
    }

    pub(super) fn is_frozen(&self) -> bool {
        let activity = self.activity.lock();
        activity.busy_since.is_some() && activity.looks_while_busy >= LOOKS_UNTIL_FROZEN
    }

    /// Ends the actor at once. Its supervisor restarts it.
    pub fn kill(&self) {
        if let Some(cell) = self.cell() {
            cell.kill();
        }
    }

    /// Has the actor panic at its next wake-up. Its supervisor restarts it.
    pub fn make_panic(&self) {
        self.activity.lock().must_panic = true;
        self.wake();
    }

    /// The actor of this name, anywhere below this one.
    pub fn find(&self, name: &str) -> Option<Arc<Monitor>> {
        for child in self.children() {
            if child.name == name {
                return Some(child);
            }
            if let Some(descendant) = child.find(name) {
                return Some(descendant);
            }
        }
        None
    }

    /// This actor and all below it, but at most `max_pids` of the pid actors whose name contains `search`.
    pub fn view(&self, search: &str, max_pids: usize) -> ActorView {
        let children = self.children();
        let others = children.iter().filter(|child| child.kind != Kind::Pid);
        let pids =
            children.iter().filter(|child| child.kind == Kind::Pid && child.name.contains(search));
        let shown: Vec<ActorView> =
            others.chain(pids.take(max_pids)).map(|child| child.view(search, max_pids)).collect();

        let activity = self.activity.lock();
        ActorView {
            name: self.name.clone(),
            kind: self.kind,
            status: activity.status(),
            mailbox: self.mailbox.load(Ordering::Relaxed).max(0).unsigned_abs(),
            handled: activity.handled,
            restarts: activity.restarts,
            last_failure: activity.last_failure.clone(),
            state: serde_json::from_slice(&activity.observed_state).unwrap_or_default(),
            more_children: children.len() - shown.len(),
            children: shown,
        }
    }
}

impl Activity {
    fn status(&self) -> ActorStatus {
        let Some(cell) = &self.cell else { return ActorStatus::Restarting };
        let is_busy = self.busy_since.is_some_and(|since| since.elapsed() > BUSY_AFTER);
        match cell.get_status() {
            CellStatus::Draining | CellStatus::Stopping | CellStatus::Stopped => {
                ActorStatus::Stopping
            }
            _ if is_busy => ActorStatus::Busy,
            _ => ActorStatus::Running,
        }
    }
}
