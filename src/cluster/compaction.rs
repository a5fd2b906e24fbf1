//! This module does Raft's log compaction. It takes checkpoints of the state, and purges old
//! entries from the log. A purge never goes past the last checkpoint, nor past what the receiver of
//! a snapshot still needs (`snapshot_transfers.rs`).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use openraft::RaftMetrics;
use openraft::metrics::WaitError;
use tokio::sync::watch;

use super::Cluster;
use crate::model::raft::Types;

/// A purge is due when the log has grown by this many entries, or by the bytes below.
const ENTRIES_PER_PURGE: u64 = 500;
const BYTES_PER_PURGE: u64 = 16 << 20;
/// A limit on the number of entries is not enough: an entry may be large, and a start reads the
/// whole log.
const MAX_BYTES_KEPT: u64 = 512 << 20;
/// The wait before asking again for a purge that was held back, or for a checkpoint. openraft
/// ignores a request for a checkpoint while an earlier one is under way.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// A point in the log: an entry's index, and the bytes that this process had appended by then.
#[derive(Clone, Copy, Default)]
struct Point {
    index: u64,
    bytes: u64,
}

/// Where the log ended at each purge, as far back as the log still reaches. This tells roughly how
/// many bytes follow an entry.
#[derive(Default)]
struct PurgeHistory(VecDeque<Point>);

impl PurgeHistory {
    fn is_due(&self, now: Point, entries_kept: u64) -> bool {
        let step = entries_kept.clamp(1, ENTRIES_PER_PURGE);
        let has_grown = |then: &Point| {
            now.index >= then.index + step || now.bytes >= then.bytes + BYTES_PER_PURGE
        };
        has_grown(self.0.back().unwrap_or(&Point::default()))
    }

    /// The last entry to purge, so that at most about this many entries and bytes are kept.
    fn wanted(&self, now: Point, entries: u64, bytes: u64) -> u64 {
        let by_entries = now.index.saturating_sub(entries);
        let too_old = self.0.iter().rfind(|then| now.bytes - then.bytes >= bytes);
        let by_bytes = too_old.map_or(0, |then| then.index);
        by_entries.max(by_bytes)
    }

    fn note(&mut self, now: Point, last_dropped: u64) {
        self.0.retain(|then| then.index > last_dropped);
        self.0.push_back(now);
    }
}

impl Cluster {
    /// Ends when Raft stops. A failed checkpoint stops Raft too.
    pub(super) async fn run_compaction(self) -> anyhow::Result<()> {
        let (publisher, saved) = watch::channel(Point::default());
        tokio::select! {
            ended = self.run_checkpoints(publisher) => ended,
            ended = self.run_purges(saved) => ended,
        }
    }

    /// Takes a checkpoint whenever the store wants one, and publishes how far it reaches.
    async fn run_checkpoints(&self, saved: watch::Sender<Point>) -> anyhow::Result<()> {
        loop {
            self.0.store.wait_until_checkpoint_is_due().await;
            let now =
                Point { index: self.0.store.applied_index(), bytes: self.0.log.bytes_appended() };
            self.checkpoint(now.index).await?;
            saved.send_replace(now);
        }
    }

    async fn run_purges(&self, mut saved: watch::Receiver<Point>) -> anyhow::Result<()> {
        let mut purges = PurgeHistory::default();
        let entries = self.0.config.log_entries;
        loop {
            let now = *saved.wait_for(|now| purges.is_due(*now, entries)).await?;
            let metrics = self.metrics();
            let is_alone = metrics.membership_config.nodes().count() == 1;
            let wanted = purges.wanted(now, if is_alone { 0 } else { entries }, MAX_BYTES_KEPT);
            let replication = metrics.replication.iter().flatten();
            let matched =
                replication.map(|(id, last)| (*id, last.map_or(0, |last| last.index))).collect();
            let allowed =
                self.0.links.snapshot_transfers.lock().allow(wanted, &matched, Instant::now());
            if allowed > 0 {
                self.purge(allowed).await?;
            }
            if allowed == wanted {
                purges.note(now, wanted);
            } else {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// On a leader, waits until the purge is done. A leader purges nothing until each connected
    /// host is past the latest index asked for. If that index moved on meanwhile, it would stay
    /// ahead of a slow host for ever.
    async fn purge(&self, index: u64) -> anyhow::Result<()> {
        self.0.raft.trigger().purge_log(index).await?;
        let has_ended = |now: &RaftMetrics<Types>| {
            now.replication.is_none() || now.purged.is_some_and(|id| id.index >= index)
        };
        self.0.raft.wait(None).metrics(has_ended, "").await?;
        Ok(())
    }

    /// Returns when the state file holds all up to `index`.
    async fn checkpoint(&self, index: u64) -> anyhow::Result<()> {
        loop {
            self.0.raft.trigger().snapshot().await?;
            let wait = self.0.raft.wait(Some(RETRY_INTERVAL));
            match wait.metrics(|now| now.snapshot.is_some_and(|id| id.index >= index), "").await {
                Err(WaitError::Timeout(..)) => {}
                Err(stopped) => return Err(stopped.into()),
                Ok(_) => return Ok(()),
            }
        }
    }

    /// Takes a checkpoint, and asks for the log to be purged up to `index`.
    pub(super) async fn compact_to(&self, index: u64) -> anyhow::Result<()> {
        if index == 0 {
            return Ok(());
        }
        tokio::time::timeout(Duration::from_secs(60), self.checkpoint(index)).await??;
        Ok(self.0.raft.trigger().purge_log(index).await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_cut_by_entries_or_by_bytes_whichever_keeps_less() {
        let cuts = |bytes_each: u64| {
            let mut purges = PurgeHistory::default();
            let point = |index| Point { index, bytes: index * bytes_each };
            [100, 200, 300, 400].map(|index| {
                let last = purges.wanted(point(index), 250, 1000);
                purges.note(point(index), last);
                last
            })
        };
        assert_eq!(cuts(1), [0, 0, 50, 150]);
        assert_eq!(cuts(10), [0, 100, 200, 300]);
    }
}
