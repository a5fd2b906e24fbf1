//! What can be seen of an actor from outside, without sending it a message.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ractor::{ActorCell, ActorStatus as CellStatus};
use tokio::time::Instant;

use super::{Signal, post};
use crate::model::reports::actors::{ActorFailure, ActorStatus, ActorView, Kind};
use crate::types::Timestamp;

/// After this long in one message, an actor's picture is marked as out of date.
const BUSY_AFTER: Duration = Duration::from_secs(1);

/// Apart from the probes, which go with their actors.
static RESTARTS: AtomicU64 = AtomicU64::new(0);

pub fn restarts_so_far() -> u64 {
    RESTARTS.load(Ordering::Relaxed)
}

pub struct Monitor {
    name: String,
    pub(super) kind: Kind,
    /// ractor has no reading of a mailbox's depth.
    mailbox: AtomicI64,
    wake_is_pending: AtomicBool,
    send_wake: fn(&Monitor, &ActorCell),
    life: Mutex<Life>,
    children: Mutex<BTreeMap<String, Arc<Monitor>>>,
}

#[derive(Default)]
struct Life {
    cell: Option<ActorCell>,
    busy_since: Option<Instant>,
    must_panic: bool,
    handled: u64,
    restarts: u64,
    last_failure: Option<ActorFailure>,
    /// As JSON text, since it is drawn far more often than looked at.
    observe: Vec<u8>,
}

impl Monitor {
    pub(super) fn new<M: Send + 'static>(name: String, kind: Kind) -> Self {
        let (mailbox, wake_is_pending, life, children) = Default::default();
        let send_wake =
            |monitor: &Monitor, cell: &ActorCell| post(monitor, cell, Signal::<M>::Wake);
        Self { name, kind, mailbox, wake_is_pending, send_wake, life, children }
    }

    pub(super) fn cell(&self) -> Option<ActorCell> {
        self.life.lock().cell.clone()
    }

    pub(super) fn attach(&self, cell: ActorCell) {
        self.mailbox.store(0, Ordering::Relaxed);
        self.life.lock().cell = Some(cell);
        self.wake_is_pending.store(false, Ordering::SeqCst);
    }

    pub(super) fn detach(&self) -> Option<ActorCell> {
        self.children.lock().clear();
        let mut life = self.life.lock();
        life.busy_since = None;
        life.cell.take()
    }

    pub(super) fn failed(&self, cause: String) {
        self.detach();
        self.life.lock().last_failure = Some(ActorFailure { at: Timestamp::now(), cause });
    }

    pub(super) fn restarted(&self) {
        RESTARTS.fetch_add(1, Ordering::Relaxed);
        self.life.lock().restarts += 1;
    }

    pub(super) fn adopt(&self, child: Arc<Monitor>) {
        self.children.lock().insert(child.name.clone(), child);
    }

    pub(super) fn disown(&self, name: &str) {
        self.children.lock().remove(name);
    }

    pub(super) fn count_mail(&self, change: i64) {
        self.mailbox.fetch_add(change, Ordering::Relaxed);
    }

    pub(super) fn wake(&self) {
        if !self.wake_is_pending.swap(true, Ordering::SeqCst) {
            self.cell().inspect(|cell| (self.send_wake)(self, cell));
        }
    }

    pub(super) fn begin_message(&self) {
        self.count_mail(-1);
        self.life.lock().busy_since = Some(Instant::now());
    }

    pub(super) fn begin_wake(&self) {
        self.wake_is_pending.store(false, Ordering::SeqCst);
        let must_panic = std::mem::take(&mut self.life.lock().must_panic);
        assert!(!must_panic, "an operator asked {} to panic", self.name);
    }

    /// While mail waits, the picture is drawn only now and then.
    pub(super) fn end_message(&self, draw: impl FnOnce() -> Vec<u8>) {
        let is_due = self.mailbox.load(Ordering::Relaxed) <= 0
            || self.life.lock().handled.is_multiple_of(16);
        let (observe, mut life) = (is_due.then(draw), self.life.lock());
        (life.busy_since, life.handled) = (None, life.handled + 1);
        observe.into_iter().for_each(|observe| life.observe = observe);
    }

    /// Ends the actor, for its supervisor to restart.
    pub fn end(&self, by_panic: bool) {
        if by_panic {
            self.life.lock().must_panic = true;
            self.wake();
        } else {
            self.cell().inspect(|cell| cell.kill());
        }
    }

    pub fn find(&self, name: &str) -> Option<Arc<Monitor>> {
        let children: Vec<Arc<Monitor>> = self.children.lock().values().cloned().collect();
        children.iter().find_map(|child| {
            if child.name == name { Some(child.clone()) } else { child.find(name) }
        })
    }

    /// Shows at most `max_pids` pid actors, of those whose name holds `search`.
    pub fn view(&self, search: &str, max_pids: usize) -> ActorView {
        let children: Vec<Arc<Monitor>> = self.children.lock().values().cloned().collect();
        let (pids, others): (Vec<_>, Vec<_>) =
            children.iter().partition(|child| child.kind == Kind::Pid);
        let pids = pids.into_iter().filter(|child| child.name.contains(search)).take(max_pids);
        let shown: Vec<ActorView> =
            others.into_iter().chain(pids).map(|child| child.view(search, max_pids)).collect();
        let life = self.life.lock();
        let status = match life.cell.as_ref().map(ActorCell::get_status) {
            None => ActorStatus::Restarting,
            Some(CellStatus::Draining | CellStatus::Stopping | CellStatus::Stopped) => {
                ActorStatus::Stopping
            }
            Some(_) if life.busy_since.is_some_and(|since| since.elapsed() > BUSY_AFTER) => {
                ActorStatus::Busy
            }
            Some(_) => ActorStatus::Running,
        };
        ActorView {
            name: self.name.clone(),
            kind: self.kind,
            status,
            mailbox: self.mailbox.load(Ordering::Relaxed).max(0).unsigned_abs(),
            handled: life.handled,
            restarts: life.restarts,
            last_failure: life.last_failure.clone(),
            state: serde_json::from_slice(&life.observe).unwrap_or_default(),
            more_children: children.len() - shown.len(),
            children: shown,
        }
    }
}
