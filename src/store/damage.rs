//! Fails the one query that met a damaged block, and lets the rest of the host know.
//!
//! If the backend returned an error, redb would refuse every later read of the file, even of the
//! sound blocks. So the backend unwinds instead, without printing a panic, and `Alarm::guard` turns
//! that into an error. Every call into redb on the state file is made inside a guard.
//!
//! redb itself panics on a file that was cut short, or whose pages are each sound but of different
//! ages. That counts as damage too.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use tokio::sync::watch;

use super::error::{Result, StoreError};

thread_local! {
    /// Whether a panic on this thread would come from redb, and so mean damage.
    static IS_IN_REDB: Cell<bool> = const { Cell::new(false) };
}

/// Keeps a panic that is reported as damage from being printed like a crash.
pub fn silence_redb_panics() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if !IS_IN_REDB.get() {
            print(panic);
        }
    }));
}

/// Runs a caller's code inside a guard. If that code panics, it is a bug and not damage, and the
/// guard lets the panic through.
pub(super) fn outside_redb<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_IN_REDB.replace(false);
    let outcome = work();
    IS_IN_REDB.set(before);
    outcome
}

/// The payload with which `fail_read` unwinds.
struct FailedRead(String);

/// Unwinds through redb to the enclosing `Alarm::guard`.
pub(super) fn fail_read(cause: String) -> ! {
    resume_unwind(Box::new(FailedRead(cause)))
}

#[derive(Debug, Clone, PartialEq)]
pub struct Damage {
    pub detail: String,
    /// A block of the state file could not be read, which a new copy of the file may leave behind.
    pub is_bad_block: bool,
}

/// Holds the first damage that was found in a host's files since it started. Its clones share that.
#[derive(Debug, Clone, Default)]
pub struct Alarm(Arc<watch::Sender<Option<Damage>>>);

impl Alarm {
    pub fn damage(&self) -> Option<Damage> {
        self.0.borrow().clone()
    }

    /// Records damage, unless some is already known.
    pub fn raise(&self, detail: &str) {
        self.raise_for(Damage { detail: detail.to_owned(), is_bad_block: false });
    }

    fn raise_for(&self, damage: Damage) {
        self.0.send_if_modified(|known| {
            if known.is_some() {
                return false;
            }
            *known = Some(damage);
            true
        });
    }

    /// Passes an outcome on, and raises the alarm if the outcome is `StoreError::Damaged`.
    pub fn watch<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(StoreError::Damaged(detail)) = &outcome {
            self.raise(detail);
        }
        outcome
    }

    /// Runs calls into redb. A failed read, a panic inside redb and redb's own report of corruption
    /// each raise the alarm and become `StoreError::Damaged`.
    pub(super) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = IS_IN_REDB.replace(true);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        // A panic inside `outside_redb` leaves the flag cleared.
        let ended_in_redb = IS_IN_REDB.replace(before);
        match outcome {
            Ok(Err(StoreError::Disk(redb::Error::Corrupted(detail)))) => {
                self.watch(Err(StoreError::Damaged(detail)))
            }
            Ok(outcome) => outcome,
            Err(payload) => match payload.downcast::<FailedRead>() {
                Ok(failed) => {
                    let FailedRead(detail) = *failed;
                    self.raise_for(Damage { detail: detail.clone(), is_bad_block: true });
                    Err(StoreError::Damaged(detail))
                }
                Err(_) if ended_in_redb => self.watch(Err(StoreError::Damaged(
                    "the pages of state.redb do not fit together".into(),
                ))),
                Err(panic) => resume_unwind(panic),
            },
        }
    }
}
