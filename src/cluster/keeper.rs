//! Checkpoints, and trimming the log: up to a checkpoint, and never under a host that is catching up.

use std::time::Duration;

use openraft::metrics::WaitError;

use super::Cluster;
use super::steward::Seat;

const ENTRIES_PER_TRIM: u64 = 500;
const BYTES_PER_TRIM: u64 = 16 << 20;
/// openraft ignores the wish for a checkpoint while an earlier one is under way.
const BEFORE_ASKING_AGAIN: Duration = Duration::from_secs(2);

impl Cluster {
    /// Ends when Raft does, which a failed checkpoint also brings about.
    pub(super) async fn keep_state_and_log(self) -> anyhow::Result<()> {
        let (mut index_then, mut bytes_then) = (0, 0);
        loop {
            self.0.store.wait_until_checkpoint_is_due().await;
            let (index, bytes) = (self.0.store.applied_index(), self.0.log.bytes_appended());
            self.checkpoint(index).await?;
            let step = ENTRIES_PER_TRIM.min(self.0.config.log_entries.max(1));
            let has_grown = index >= index_then + step || bytes >= bytes_then + BYTES_PER_TRIM;
            let is_behind =
                |seat: &Seat| seat.lag.is_none_or(|lag| lag > self.0.config.log_entries);
            let is_needed =
                self.0.links.is_feeding_a_snapshot() && self.seats().iter().any(is_behind);
            if has_grown && !is_needed {
                let is_alone = self.metrics().membership_config.nodes().count() == 1;
                let kept = if is_alone { 0 } else { self.0.config.log_entries };
                if index > kept {
                    self.0.raft.trigger().purge_log(index - kept).await?;
                }
                (index_then, bytes_then) = (index, bytes);
            }
        }
    }

    /// Returns when the state file holds all up to `index`.
    async fn checkpoint(&self, index: u64) -> anyhow::Result<()> {
        loop {
            self.0.raft.trigger().snapshot().await?;
            let wait = self.0.raft.wait(Some(BEFORE_ASKING_AGAIN));
            match wait.metrics(|now| now.snapshot.is_some_and(|id| id.index >= index), "").await {
                Err(WaitError::Timeout(..)) => {}
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }

    pub(super) async fn trim_to(&self, index: u64) -> anyhow::Result<()> {
        if index == 0 {
            return Ok(());
        }
        tokio::time::timeout(Duration::from_secs(60), self.checkpoint(index)).await??;
        Ok(self.0.raft.trigger().purge_log(index).await?)
    }
}
