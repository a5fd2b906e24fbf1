//! Failing the one query that met a damaged block, and letting the rest of the host know.
//!
//! If the backend returned an error, redb would refuse every later read of the file, the sound blocks
//! too. So the backend unwinds instead, without the noise of a panic, and `Alarm::guard` turns that
//! into an error. Every call into redb is made inside it.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use tokio::sync::watch;

use super::{Result, StoreError};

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
        match catch_unwind(AssertUnwindSafe(work)) {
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
                Err(panic) => resume_unwind(panic),
            },
        }
    }
}
