//! A *read barrier* makes a read current: the host gets a read index from the leader, and waits
//! until it has applied the log up to that index. Readers that wait together share one barrier. The
//! lease is renewed by passing a barrier on a timer.

use std::time::Duration;

use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::{Cluster, LEASE, MAX_QUEUED_READERS, RETRY_INTERVAL, Reader};
use crate::model::rpc::ReadIndex;
use crate::model::unavailable::Unavailable;

const BARRIER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a report waits to be current before it makes do with what this host has.
const REPORT_TIMEOUT: Duration = Duration::from_secs(4);

impl Cluster {
    /// When this returns, this host has applied every write that any host acknowledged before the call.
    pub async fn catch_up(&self) -> Result<(), Unavailable> {
        if self.0.links.condition.is_withdrawn() {
            return if self.serves_alone_despite_damage() {
                Ok(())
            } else {
                Err(Unavailable::Unfit)
            };
        }
        let leads_alone = {
            let leadership = self.0.leadership.borrow();
            leadership.is_sole_voter && leadership.own_term.is_some()
        };
        // A sole voter acknowledges only what it has applied, and its first barrier covered the
        // writes of its earlier runs.
        if leads_alone && self.0.confirmed.borrow().is_some() {
            return Ok(());
        }
        self.while_in_majority(self.pass_barrier()).await
    }

    /// Catches up if that is possible in a short time. This is for reports, which must also work
    /// without a majority.
    pub async fn try_catch_up(&self) -> bool {
        matches!(tokio::time::timeout(REPORT_TIMEOUT, self.catch_up()).await, Ok(Ok(())))
    }

    /// Whether this host started with nothing, and has not yet got all that its cluster had by
    /// then.
    pub fn is_filling(&self) -> bool {
        self.0.started_empty && self.0.confirmed.borrow().is_none()
    }

    async fn pass_barrier(&self) -> Result<(), Unavailable> {
        let (reader, passed) = oneshot::channel();
        self.0.readers.send(reader).await.map_err(Unavailable::other)?;
        passed.await.map_err(Unavailable::other)
    }

    /// Serves the readers in rounds. Only those that wait when a round begins share it, since its
    /// read index may lack a write that a later reader must see.
    pub(super) async fn share_barriers(self, mut queue: mpsc::Receiver<Reader>) {
        let mut waiting = Vec::<Reader>::new();
        let mut leadership = self.leadership();
        loop {
            waiting.retain(|reader| !reader.is_closed());
            if waiting.is_empty() && queue.recv_many(&mut waiting, MAX_QUEUED_READERS).await == 0 {
                return;
            }
            waiting.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(MAX_QUEUED_READERS));
            leadership.mark_unchanged();
            let began = Instant::now();
            let passed = tokio::select! {
                outcome = tokio::time::timeout(BARRIER_TIMEOUT, self.one_barrier()) => matches!(outcome, Ok(Ok(()))),
                _ = leadership.changed() => false,
            };
            if passed {
                self.0.confirmed.send_replace(Some(began));
                for reader in waiting.drain(..) {
                    let _ = reader.send(());
                }
            } else {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn one_barrier(&self) -> Result<(), Unavailable> {
        let leader = self.leader();
        if self.0.links.condition.is_withdrawn() {
            return Err(Unavailable::Unfit);
        }
        let index = if self.is_leader() {
            self.read_index().await?
        } else {
            let leader = leader.ok_or(Unavailable::NoMajority)?;
            self.0.links.call(&leader, ReadIndex).await??
        };
        self.0.store.wait_until_applied(index).await;
        Ok(())
    }

    /// The leader's commit index, once a majority has confirmed that it still leads.
    pub(super) async fn read_index(&self) -> Result<u64, Unavailable> {
        if self.0.links.condition.is_withdrawn() {
            return Err(Unavailable::NotLeader);
        }
        let confirmed = self.0.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        let linearizer = confirmed.map_err(|_| Unavailable::NotLeader)?;
        Ok(linearizer.read_log_id().index())
    }

    pub(super) async fn renew_lease(self) {
        while self.pass_barrier().await.is_ok() {
            tokio::time::sleep(LEASE / 8).await;
        }
    }
}
