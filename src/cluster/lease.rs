//! What follows from the time at which this host last proved to be in step with a majority: whether
//! it holds its lease, and how long its callers are kept waiting. `barrier.rs` supplies the proof.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::{Cluster, LEASE};
use crate::model::unavailable::Unavailable;

/// Longer than an election takes. After that, callers are refused rather than kept waiting.
const MAX_WAIT_WITHOUT_MAJORITY: Duration = Duration::from_secs(6);
const MAX_WAIT: Duration = Duration::from_secs(30);

impl Cluster {
    /// How long ago this host last knew itself to be current, or else started.
    pub fn out_of_touch_for(&self) -> Duration {
        self.0.confirmed.borrow().unwrap_or(self.0.started).elapsed()
    }

    /// Never since a start without a majority: the state may then lack what the log would replay.
    pub fn was_current_within(&self, span: Duration) -> bool {
        let was_current = self.0.confirmed.borrow().is_some_and(|at| at.elapsed() < span);
        was_current && !self.0.links.condition.is_grave()
    }

    pub fn holds_lease(&self) -> bool {
        let is_alone = self.0.leadership.borrow().is_sole_voter;
        let is_renewed =
            self.0.confirmed.borrow().is_some_and(|at| is_alone || at.elapsed() < LEASE);
        is_renewed && !self.0.links.condition.is_withdrawn()
    }

    pub fn may_call_nodes(&self) -> bool {
        self.holds_lease() && self.is_fit()
    }

    /// Fires at each renewal of the lease.
    pub fn renewals(&self) -> watch::Receiver<Option<Instant>> {
        self.0.confirmed.subscribe()
    }

    /// Waits for `work` through an election, but not through the loss of the majority.
    pub(super) fn while_in_majority<T>(
        &self,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> impl Future<Output = Result<T, Unavailable>> {
        // Held inline, it would take twice its size in every caller's future.
        self.run_while_in_majority(Box::pin(work))
    }

    async fn run_while_in_majority<T>(
        &self,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> Result<T, Unavailable> {
        let majority_lost = async {
            loop {
                let is_alone = self.0.leadership.borrow().is_sole_voter;
                match MAX_WAIT_WITHOUT_MAJORITY.checked_sub(self.out_of_touch_for()) {
                    _ if self.0.links.condition.is_withdrawn() => break,
                    _ if is_alone => tokio::time::sleep(MAX_WAIT_WITHOUT_MAJORITY).await,
                    Some(left) => tokio::time::sleep(left).await,
                    None => break,
                }
            }
        };
        tokio::select! {
            biased;
            () = majority_lost => Err(Unavailable::NoMajority),
            outcome = work => outcome,
            () = tokio::time::sleep(MAX_WAIT) => Err(Unavailable::Other("the cluster did not answer in time".into())),
        }
    }
}
