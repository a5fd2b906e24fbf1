//! This module works from the time at which this host last proved to be in step with a majority.
//! That time decides whether the host holds its lease, and how long its callers are kept waiting.
//! `barrier.rs` supplies the proof.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::{Cluster, LEASE};
use crate::model::unavailable::Unavailable;

/// A host that has been out of touch for this long refuses its callers rather than keep them
/// waiting. It is longer than an election takes.
const MAX_WAIT_WITHOUT_MAJORITY: Duration = Duration::from_secs(6);
/// The longest wait for the cluster, even with a majority.
const MAX_WAIT: Duration = Duration::from_secs(30);

impl Cluster {
    /// How long ago this host last knew itself to be current. If it never has, how long ago it
    /// started.
    pub fn out_of_touch_for(&self) -> Duration {
        self.0.confirmed.borrow().unwrap_or(self.0.started).elapsed()
    }

    /// Always false on a host that has not reached a majority since it started, because its state
    /// may lack entries that only its log holds.
    pub fn was_current_within(&self, span: Duration) -> bool {
        let was_current = self.0.confirmed.borrow().is_some_and(|at| at.elapsed() < span);
        was_current && !self.0.links.condition.is_grave()
    }

    /// The lease of a sole voter does not run out, since no other host could take over from it.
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
        // Without the box, `work` would take twice its size in every caller's future.
        self.run_while_in_majority(Box::pin(work))
    }

    async fn run_while_in_majority<T>(
        &self,
        work: impl Future<Output = Result<T, Unavailable>>,
    ) -> Result<T, Unavailable> {
        tokio::select! {
            biased;
            () = self.majority_lost() => Err(Unavailable::NoMajority),
            outcome = work => outcome,
            () = tokio::time::sleep(MAX_WAIT) => {
                Err(Unavailable::Other("the cluster did not answer in time".into()))
            }
        }
    }

    /// Returns once this host is found to be withdrawn, or out of touch for too long.
    async fn majority_lost(&self) {
        loop {
            let is_alone = self.0.leadership.borrow().is_sole_voter;
            let time_left = MAX_WAIT_WITHOUT_MAJORITY.checked_sub(self.out_of_touch_for());
            if self.0.links.condition.is_withdrawn() {
                return;
            }
            let pause = if is_alone { Some(MAX_WAIT_WITHOUT_MAJORITY) } else { time_left };
            let Some(pause) = pause else { return };
            tokio::time::sleep(pause).await;
        }
    }
}
