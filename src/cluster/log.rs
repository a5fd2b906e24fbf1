//! The Raft log, the vote and this host's identity, in a redb file of their own.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use openraft::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::clerk::Clerk;
use super::recent::Recent;
use super::wire::{self, ClusterId, RaftId, Types, encode};
use crate::store::{Result, Store, StoreError};

const ENTRIES: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("entries");
const MARKS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("marks");
const CACHE_BYTES: usize = 8 << 20;
/// Keeps one append well under the link's frame limit.
const BYTES_PER_READ: usize = 1 << 20;

#[derive(Clone)]
pub struct Log(Arc<Inner>);

struct Inner {
    /// Reads wait behind writes, so they find all that was appended.
    file: Clerk<Database>,
    id: RaftId,
    cluster: Mutex<Option<ClusterId>>,
    bytes_appended: AtomicU64,
    recent: Mutex<Recent<EntryOf<Types>>>,
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).map_err(|cause| StoreError::Damaged(format!("its log holds {cause}")))
}

fn mark<T: DeserializeOwned>(database: &Database, name: &str) -> Result<Option<T>> {
    database
        .begin_read()?
        .open_table(MARKS)?
        .get(name)?
        .map(|value| decode(value.value()))
        .transpose()
}

fn put_mark(transaction: &WriteTransaction, name: &str, value: &impl Serialize) -> Result<()> {
    transaction.open_table(MARKS)?.insert(name, encode(value).as_slice())?;
    Ok(())
}

/// Blocks until it is durable.
fn commit(database: &Database, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
    let transaction = database.begin_write()?;
    change(&transaction)?;
    Ok(transaction.commit()?)
}

impl Log {
    /// Blocks.
    pub fn open(store: &Store) -> Result<Self> {
        let path = store.folder().log_file();
        let applied = store.snapshot().view().applied()?.map(|applied| applied.index);
        let refusal = |file: &Path, fault| {
            let advice = "restore a backup, or empty the data folder to have the cluster refill it";
            Err(StoreError::Refused(format!("{} {fault}: {advice}", file.display())))
        };
        if !path.exists() && applied.is_some() {
            return refusal(&path, "is missing");
        }
        let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
        let transaction = database.begin_write()?;
        transaction.open_table(ENTRIES)?;
        let known = transaction.open_table(MARKS)?.get("id")?.map(|value| decode(value.value()));
        let id = known.transpose()?.unwrap_or_else(|| fastrand::u64(1..1 << 53));
        put_mark(&transaction, "id", &id)?;
        transaction.commit()?;
        store.folder().sync()?;
        if mark::<LogIdOf<Types>>(&database, "purged")?.map(|id| id.index) > applied {
            return refusal(&store.folder().state_file(), "was missing or is older than the log");
        }
        let cluster = Mutex::new(mark(&database, "cluster")?.flatten());
        Ok(Self(Arc::new(Inner {
            file: Clerk::start("log", database)?,
            id,
            cluster,
            bytes_appended: AtomicU64::new(0),
            recent: Mutex::default(),
        })))
    }

    pub fn id(&self) -> RaftId {
        self.0.id
    }

    /// Absent until this host has founded or joined a cluster.
    pub fn cluster(&self) -> Option<ClusterId> {
        *self.0.cluster.lock()
    }

    pub async fn set_cluster(&self, cluster: Option<ClusterId>) -> io::Result<()> {
        self.write(move |transaction| put_mark(transaction, "cluster", &cluster)).await?;
        *self.0.cluster.lock() = cluster;
        Ok(())
    }

    pub fn bytes_appended(&self) -> u64 {
        self.0.bytes_appended.load(Ordering::Relaxed)
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.0.file.ask(query).await
    }

    async fn write(
        &self,
        change: impl FnOnce(&WriteTransaction) -> Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.0.file.ask(|database| commit(database, change)).await
    }

    async fn entries(
        &self,
        range: (Bound<u64>, Bound<u64>),
        most_bytes: usize,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        if let Some(entries) = self.0.recent.lock().read(range, most_bytes) {
            return Ok(entries);
        }
        self.read(move |database| {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            for row in database.begin_read()?.open_table(ENTRIES)?.range(range)? {
                let (_, value) = row?;
                entries.push(decode(value.value())?);
                bytes += value.value().len();
                if bytes >= most_bytes {
                    break;
                }
            }
            Ok(entries)
        })
        .await
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries((range.start_bound().cloned(), range.end_bound().cloned()), usize::MAX).await
    }

    /// In pages, since what waits to be applied after a crash may be most of the log.
    async fn entries_stream<R>(
        &mut self,
        range: R,
    ) -> impl Stream<Item = io::Result<EntryOf<Types>>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (log, end) = (&*self, range.end_bound().cloned());
        let pages =
            stream::try_unfold(Some(range.start_bound().cloned()), move |start| async move {
                let Some(start) = start else { return io::Result::Ok(None) };
                let page = log.entries((start, end), BYTES_PER_READ).await?;
                let next = page
                    .last()
                    .map(|it| it.log_id.index + 1)
                    .filter(|it| (start, end).contains(it));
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
        self.read(|database| mark(database, "vote")).await
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.read(|database| {
            let last_purged_log_id = mark(database, "purged")?;
            let entries = database.begin_read()?.open_table(ENTRIES)?;
            let last = entries
                .last()?
                .map(|(_, value)| decode::<EntryOf<Types>>(value.value()))
                .transpose()?;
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
        self.write(move |transaction| put_mark(transaction, "vote", &vote)).await
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let entries = Vec::from_iter(entries);
        let rows: Vec<(u64, Vec<u8>)> =
            entries.iter().map(|it| (it.log_id.index, encode(it))).collect();
        let sizes: Vec<usize> = rows.iter().map(|(_, bytes)| bytes.len()).collect();
        self.0.bytes_appended.fetch_add(sizes.iter().sum::<usize>() as u64, Ordering::Relaxed);
        let insert = move |transaction: &WriteTransaction| {
            let mut table = transaction.open_table(ENTRIES)?;
            rows.iter()
                .try_for_each(|(index, bytes)| table.insert(index, bytes.as_slice()).map(drop))?;
            Ok(())
        };
        // Raft applies and sends earlier entries meanwhile, and counts these only once they are synced.
        self.0
            .file
            .tell(|database| commit(database, insert), |outcome| flushed.io_completed(outcome))
            .await?;
        for (entry, size) in entries.into_iter().zip(sizes) {
            self.0.recent.lock().push(entry.log_id.index, size, entry);
        }
        Ok(())
    }

    async fn truncate_after(&mut self, kept: Option<LogIdOf<Types>>) -> io::Result<()> {
        *self.0.recent.lock() = Recent::default();
        let first_dropped = kept.map_or(0, |id| id.index + 1);
        self.write(move |transaction| {
            Ok(transaction.open_table(ENTRIES)?.retain_in(first_dropped.., |_, _| false)?)
        })
        .await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        *self.0.recent.lock() = Recent::default();
        self.write(move |transaction| {
            put_mark(transaction, "purged", &last)?;
            Ok(transaction.open_table(ENTRIES)?.retain_in(..=last.index, |_, _| false)?)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use openraft::entry::RaftEntry;
    use openraft::testing::log_id;

    use super::*;
    use crate::cluster::wire::Batch;
    use crate::store::{Applied, Command, DataFolder, Op};

    fn store(dir: &tempfile::TempDir) -> Store {
        Store::open(DataFolder::open(dir.path()).unwrap(), 1 << 20).unwrap()
    }

    #[tokio::test]
    async fn a_stream_of_many_pages_gives_each_entry_in_its_range_once() {
        let dir = tempfile::TempDir::new().unwrap();
        let mut log = Log::open(&store(&dir)).unwrap();
        let large =
            Command::new(Op::Mark { name: String::new(), value: vec![0; BYTES_PER_READ / 3] });
        let entry = |index| {
            EntryOf::<Types>::new_normal(log_id::<Types>(1, 1, index), Batch(vec![large.clone()]))
        };
        log.append((0..10).map(entry), IOFlushed::noop()).await.unwrap();
        *log.0.recent.lock() = Recent::default();
        for (range, expected) in [(1..9, 1..9), (4..99, 4..10), (3..3, 0..0)] {
            let indexes = log.entries_stream(range).await.map(|it| it.unwrap().log_id.index);
            assert_eq!(indexes.collect::<Vec<_>>().await, Vec::from_iter(expected));
        }
    }

    #[tokio::test]
    async fn a_state_from_before_the_log_begins_is_refused() {
        for (index, is_refused) in [(4, true), (5, false)] {
            let dir = tempfile::TempDir::new().unwrap();
            let store = store(&dir);
            let database = Database::create(store.folder().log_file()).unwrap();
            commit(&database, |it| put_mark(it, "purged", &log_id::<Types>(1, 1, 5))).unwrap();
            drop(database);
            store.apply(Vec::new(), &Applied { index, position: Vec::new() }).unwrap();
            let refusal = Log::open(&store).err().map(|cause| cause.to_string());
            assert_eq!(refusal.is_some_and(|it| it.contains("older than the log")), is_refused);
        }
    }
}
