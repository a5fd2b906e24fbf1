//! Short reads. Those that wait together share one hand-over to another thread and one transaction,
//! each of which costs more than the read itself.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{Crew, Result, Store, StoreError, View};

const BATCH: usize = 64;
const MOST_READERS: usize = 4;
/// For the API's line and the actors'.
static READERS: Crew = Crew::new("lookups", 2 * MOST_READERS);
/// A reader that has been away for this long is waiting for the disk, and gets a colleague.
const STALLED_AFTER: Duration = Duration::from_millis(2);

type Lookup = Box<dyn FnOnce(Result<View<'_>>) + Send>;

/// Each entry stands for one caller who waits, so the limits on callers bound it.
#[derive(Default)]
pub(super) struct Lookups {
    waiting: VecDeque<Lookup>,
    readers: usize,
    last_served: Option<Instant>,
}

impl Store {
    /// The same store, with a line of lookups that waits behind no other's.
    pub fn with_own_line(&self) -> Self {
        Self(self.0.clone(), Default::default())
    }

    /// Like `read`, for a query that touches only a few rows.
    pub async fn look_up<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let needs_reader = {
            let mut lookups = self.1.lock();
            lookups.waiting.push_back(Box::new(move |view| {
                drop(reply.send(view.and_then(|view| query(&view))))
            }));
            let is_stalled = || lookups.last_served.is_some_and(|at| at.elapsed() > STALLED_AFTER);
            let needs_reader =
                lookups.readers == 0 || (lookups.readers < MOST_READERS && is_stalled());
            if needs_reader {
                (lookups.readers, lookups.last_served) =
                    (lookups.readers + 1, Some(Instant::now()));
            }
            needs_reader
        };
        if needs_reader {
            let store = self.clone();
            READERS.spawn(move || store.serve_lookups());
        }
        answer.await.unwrap_or_else(|_| Err(StoreError::Damaged("reading it ended early".into())))
    }

    fn serve_lookups(&self) {
        loop {
            let batch: Vec<Lookup> = {
                let mut lookups = self.1.lock();
                let count = lookups.waiting.len().min(BATCH);
                if count == 0 {
                    lookups.readers -= 1;
                    return;
                }
                lookups.last_served = Some(Instant::now());
                lookups.waiting.drain(..count).collect()
            };
            // Taken after all of them were asked, so it is as current as one for each would be.
            let shared = self.snapshot();
            for lookup in batch {
                let view = shared
                    .as_ref()
                    .map(|it| it.view())
                    .map_err(|cause| StoreError::Refused(cause.to_string()));
                let _ = catch_unwind(AssertUnwindSafe(|| lookup(view)));
            }
        }
    }
}
