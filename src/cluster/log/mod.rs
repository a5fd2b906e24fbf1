//! [`RaftLog`] keeps the Raft log, the vote and this host's identity in append-only files of their own.
//!
//! `segment.rs` has the format of one file, and `files.rs` the folder of them. One I/O thread does
//! all reads and writes, in the order asked. The newest entries are also cached in memory.

mod files;
mod io_thread;
mod recent;
mod segment;

#[cfg(test)]
mod tests;

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;

pub use files::{LogFiles, Scan, ScrubbedSegment};

use crate::model::encoding::serialize;
use crate::model::hosts::{LogProgress, Sightings, Starts};
use crate::model::log_meta::LogMeta;
use crate::model::raft::{ClusterId, RaftId, Types};
use crate::store::{Alarm, Result};
use io_thread::IoThread;
use recent::Recent;

/// Keeps one append well under the link's frame limit.
const BYTES_PER_READ: usize = 1 << 20;

#[derive(Clone)]
pub struct RaftLog(Arc<Inner>);

struct Inner {
    /// Reads wait behind writes, so they find all that was appended.
    file: IoThread<LogFiles>,
    alarm: Alarm,
    id: RaftId,
    starts: Starts,
    cluster: Mutex<Option<ClusterId>>,
    sightings: Mutex<Sightings>,
    /// The end of the last durable write that other hosts may rely on.
    position: Arc<AtomicU64>,
    bytes_appended: AtomicU64,
    recent: Mutex<Recent<EntryOf<Types>>>,
}

impl RaftLog {
    /// Blocks. Records this start of the host.
    pub fn start(mut files: LogFiles, alarm: Alarm) -> Result<Self> {
        let found_at = files.position();
        files.change_meta(|meta| meta.starts.add(found_at))?;
        let LogMeta { id, cluster, starts, sightings, .. } = files.meta().clone();
        Ok(Self(Arc::new(Inner {
            position: Arc::new(AtomicU64::new(files.position())),
            file: IoThread::start("log", files)?,
            alarm,
            id,
            starts,
            cluster: Mutex::new(cluster),
            sightings: Mutex::new(sightings),
            bytes_appended: AtomicU64::new(0),
            recent: Mutex::default(),
        })))
    }

    pub fn id(&self) -> RaftId {
        self.0.id
    }

    pub fn starts(&self) -> &Starts {
        &self.0.starts
    }

    /// This run of the host, and how far the log is durably written.
    pub fn progress(&self) -> LogProgress {
        LogProgress {
            run: self.0.starts.current(),
            position: self.0.position.load(Ordering::SeqCst),
        }
    }

    /// What is changed here becomes durable with the next `save_observations`.
    pub fn sightings(&self) -> &Mutex<Sightings> {
        &self.0.sightings
    }

    /// Writes down the sightings and an entry that is known to be committed, if either has changed.
    /// This write does not advance the log's position, or two idle hosts would keep each other
    /// writing down each other's progress.
    pub async fn save_observations(&self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let log = self.clone();
        let save = move |files: &mut LogFiles| {
            let sightings = log.sightings().lock().clone();
            let committed = committed.max(files.meta().committed);
            if sightings == files.meta().sightings && committed == files.meta().committed {
                return Ok(());
            }
            files.change_meta(|meta| {
                meta.sightings = sightings;
                meta.committed = committed;
            })
        };
        self.0.file.ask(save).await
    }

    /// Absent until this host has founded or joined a cluster.
    pub fn cluster(&self) -> Option<ClusterId> {
        *self.0.cluster.lock()
    }

    pub async fn set_cluster(&self, cluster: Option<ClusterId>) -> io::Result<()> {
        self.change_meta(move |meta| meta.cluster = cluster).await?;
        *self.0.cluster.lock() = cluster;
        Ok(())
    }

    pub async fn change_meta(
        &self,
        change: impl FnOnce(&mut LogMeta) + Send + 'static,
    ) -> io::Result<()> {
        self.0.file.ask(self.advancing(|files| files.change_meta(change))).await
    }

    /// The bytes of the entries appended since this process started.
    pub fn bytes_appended(&self) -> u64 {
        self.0.bytes_appended.load(Ordering::Relaxed)
    }

    pub fn last_segment(&self) -> u64 {
        files::segment_of(self.progress().position)
    }

    /// Verifies one segment, as `LogFiles::scrub` does. Damage found here does not stop the log.
    pub async fn scrub(&self, segment: u64) -> Result<Option<ScrubbedSegment>> {
        let outcome = self.0.file.ask(move |files| Ok(files.scrub(segment))).await?;
        self.0.alarm.watch(outcome)
    }

    /// Wraps a write so that the log's position advances before anyone is told that the write is
    /// done.
    fn advancing<W>(&self, write: W) -> impl FnOnce(&mut LogFiles) -> Result<()> + Send + use<W>
    where
        W: FnOnce(&mut LogFiles) -> Result<()> + Send,
    {
        let position = self.0.position.clone();
        move |files| {
            write(files)?;
            position.store(files.position(), Ordering::SeqCst);
            Ok(())
        }
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&LogFiles) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let alarm = self.0.alarm.clone();
        self.0.file.ask(move |files| alarm.watch(query(files))).await
    }

    async fn entries(
        &self,
        range: (Bound<u64>, Bound<u64>),
        max_bytes: usize,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        if let Some(entries) = self.0.recent.lock().read(range, max_bytes) {
            return Ok(entries);
        }
        self.read(move |files| files.entries.read(range, max_bytes)).await
    }
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries((range.start_bound().cloned(), range.end_bound().cloned()), usize::MAX).await
    }

    /// Reads in pages, since what waits to be applied after a crash may be most of the log.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let log = &*self;
        let first = range.start_bound().cloned();
        let end = range.end_bound().cloned();
        let pages = stream::try_unfold(Some(first), move |start| async move {
            let Some(start) = start else { return io::Result::Ok(None) };
            let page = log.entries((start, end), BYTES_PER_READ).await?;
            let after_page = page.last().map(|entry| entry.log_id.index + 1);
            let next = after_page.filter(|index| (start, end).contains(index));
            Ok(Some((stream::iter(page).map(Ok), next.map(Bound::Included))))
        });
        pages.try_flatten().boxed()
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries((Bound::Included(start), Bound::Excluded(end)), BYTES_PER_READ).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.read(|files| Ok(files.meta().vote)).await
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.read(|files| {
            let last_purged_log_id = files.meta().purged;
            let last = match files.entries.last_index() {
                Some(index) => files.entries.get(index)?,
                None => None,
            };
            Ok(LogState {
                last_log_id: last.map(|entry| entry.log_id).or(last_purged_log_id),
                last_purged_log_id,
            })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = *vote;
        self.change_meta(move |meta| meta.vote = Some(vote)).await
    }

    /// Raft applies the log up to this entry before it starts, so that a fork is noticed before
    /// another leader could overwrite those entries.
    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        self.read(|files| Ok(files.meta().committed)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let entries = Vec::from_iter(entries);
        let rows: Vec<(u64, Vec<u8>)> =
            entries.iter().map(|entry| (entry.log_id.index, serialize(entry))).collect();
        let sizes: Vec<usize> = rows.iter().map(|(_, bytes)| bytes.len()).collect();
        self.0.bytes_appended.fetch_add(sizes.iter().sum::<usize>() as u64, Ordering::Relaxed);
        let append = self.advancing(move |files| files.append(&rows));
        // Raft applies and sends earlier entries meanwhile, and counts these only once they are synced.
        self.0.file.tell(append, |outcome| flushed.io_completed(outcome)).await?;
        for (entry, size) in entries.into_iter().zip(sizes) {
            self.0.recent.lock().push(entry.log_id.index, size, entry);
        }
        Ok(())
    }

    async fn truncate_after(&mut self, kept: Option<LogIdOf<Types>>) -> io::Result<()> {
        *self.0.recent.lock() = Recent::default();
        let first_dropped = kept.map_or(0, |id| id.index + 1);
        self.0.file.ask(self.advancing(move |files| files.truncate_from(first_dropped))).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        *self.0.recent.lock() = Recent::default();
        self.0.file.ask(self.advancing(move |files| files.purge(last))).await
    }
}
