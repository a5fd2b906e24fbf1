//! Failing the one query that met a damaged block, and letting the rest of the host know.
//!
//! If the backend returned an error, redb would refuse every later read of the file, the sound blocks
//! too. So the backend unwinds instead, without the noise of a panic, and `Alarm::guard` turns that
//! into an error. Every call into redb is made inside it.
//!
//! redb itself panics on a file that was cut short, or whose pages are each sound but of different
//! ages. That is damage too.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use tokio::sync::watch;

use super::error::{Result, StoreError};

thread_local! {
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

/// For a caller's code that runs inside a guard. If it panics, that is a bug and not damage.
pub(super) fn outside_redb<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_IN_REDB.replace(false);
    let outcome = work();
    IS_IN_REDB.set(before);
    outcome
}

struct FailedRead(String);

pub(super) fn fail_read(cause: String) -> ! {
    resume_unwind(Box::new(FailedRead(cause)))
}

#[derive(Debug, Clone, PartialEq)]
pub struct Damage {
    pub detail: String,
    /// A block of the state file could not be read, which a new copy of the file may leave behind.
    pub is_bad_block: bool,
}

/// The first damage that was found in a host's files since it started.
#[derive(Debug, Clone, Default)]
pub struct Alarm(Arc<watch::Sender<Option<Damage>>>);

impl Alarm {
    pub fn damage(&self) -> Option<Damage> {
        self.0.borrow().clone()
    }

    pub fn raise(&self, detail: &str) {
        self.raise_for(Damage { detail: detail.to_owned(), is_bad_block: false });
    }

    fn raise_for(&self, damage: Damage) {
        self.0.send_if_modified(|known| {
            let is_first = known.is_none();
            known.get_or_insert(damage);
            is_first
        });
    }

    /// Passes an outcome on, and takes note if it tells of damage.
    pub fn watch<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(StoreError::Damaged(detail)) = &outcome {
            self.raise(detail);
        }
        outcome
    }

    pub(super) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let before = IS_IN_REDB.replace(true);
        let outcome = catch_unwind(AssertUnwindSafe(work));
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
