//! Trimming the log, up to a durable checkpoint and never under a host that is catching up.

use std::time::Duration;

use super::Cluster;
use super::steward::Seat;

const ENTRIES_PER_TRIM: u64 = 500;
const BYTES_PER_TRIM: u64 = 16 << 20;

impl Cluster {
    pub(super) async fn trim_log(self) {
        let (mut index_then, mut bytes_then) = (0, 0);
        loop {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let (index, bytes) = (self.0.store.applied_index(), self.0.log.bytes_appended());
            let step = ENTRIES_PER_TRIM.min(self.0.config.log_entries.max(1));
            let has_grown = index >= index_then + step || bytes >= bytes_then + BYTES_PER_TRIM;
            let is_behind =
                |seat: &Seat| seat.lag.is_none_or(|lag| lag > self.0.config.log_entries);
            let is_needed =
                self.0.links.is_feeding_a_snapshot() && self.seats().iter().any(is_behind);
            if has_grown && !is_needed {
                let is_alone = self.metrics().membership_config.nodes().count() == 1;
                let kept = if is_alone { 0 } else { self.0.config.log_entries };
                if let Err(cause) = self.trim_to(index.saturating_sub(kept)).await {
                    tracing::debug!(%cause, "the log was not trimmed");
                }
                (index_then, bytes_then) = (index, bytes);
            }
        }
    }

    pub(super) async fn trim_to(&self, index: u64) -> anyhow::Result<()> {
        if index == 0 {
            return Ok(());
        }
        let raft = &self.0.raft;
        raft.trigger().snapshot().await?;
        let wait = raft.wait(Some(Duration::from_secs(60)));
        wait.metrics(|now| now.snapshot.is_some_and(|id| id.index >= index), "a checkpoint")
            .await?;
        Ok(raft.trigger().purge_log(index).await?)
    }
}
