//! The state machine on disk: redb tables, the commands that change them, and queries.
//!
//! Records and fetch states are the source of truth. The indexes, the queues and most counters are
//! derived from them (`index_entries`) and written with them in one step (`apply`).
//!
//! A query reads through these parts, from the top down:
//!
//! ```text
//! view           typed queries, on one snapshot
//! state, layer   the writes that are applied but not yet saved, in memory
//! file           the saved rows, in redb
//! disk           the blocks of the state file, each with a checksum
//! ```

mod apply;
mod blocking_pool;
mod cache;
mod changes;
pub mod check;
mod checksums;
mod command;
mod damage;
mod disk;
pub mod documents;
pub mod dump;
mod error;
mod events;
mod file;
mod folder;
pub mod format1;
mod history;
mod index_entries;
mod key;
mod layer;
mod listing;
mod loader;
mod overlay;
mod queues;
mod reading;
mod row_sums;
mod rows;
mod salvage;
mod schema;
mod scrub;
mod sign_ins;
mod state;
mod subject_info;
mod subject_search;
mod subjects;
mod version;
mod view;
mod wakeups;

#[cfg(test)]
mod golden;
#[cfg(test)]
mod identity_tests;
#[cfg(test)]
mod round_trips;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

pub use blocking_pool::{BlockingPool, blocking};
pub use cache::{CachedState, Topic};
pub use command::EntryToApply;
pub use damage::{Alarm, silence_redb_panics};
pub use disk::Access;
pub use error::{Result, StoreError};
pub use events::EventQuery;
pub use file::LogStamp;
pub use folder::{DataFolder, FORMAT_VERSION, unless_missing};
pub use listing::ObjectQuery;
pub use queues::{ProblemKey, TaskQuery};
pub use scrub::ScrubPosition;
pub use state::Snapshot;
pub use subject_info::MembersShown;
pub use subject_search::SubjectQuery;
pub use view::View;
pub use wakeups::Wakeups;

use crate::model::command::Receipt;
use crate::model::marks::{Applied, Hashes};
use crate::model::record::Record;
use crate::model::sweep::SweepScope;
use crate::model::version::ClusterVersion;
use crate::types::{ApiVersion, Pid};
use apply::Applier;
use cache::Subscriptions;
use file::SavedRows;
use history::RecentHashes;
use layer::Layer;
use state::CurrentRows;

/// The name under which an empty state file is made in the scratch folder.
const EMPTY_FILE: &str = "empty.redb";
const EMPTY_FILE_CACHE_BYTES: usize = 1 << 20;
/// What is applied between two checkpoints is only in memory. After a crash, the log replays it.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// At half of this a checkpoint is due at once. At all of it, `apply` makes one before it goes on.
const MAX_UNSAVED_BYTES: usize = 24 << 20;
/// How many lookups may wait for the disk at once, each on a thread. `look_up` and `find` each have
/// this many.
const MAX_LOOKUPS: usize = 32;
/// How many records `fold_records` reads from one snapshot.
const RECORDS_PER_PAGE: usize = 2000;

/// A handle to the host's state machine. Its clones share one state.
#[derive(Clone)]
pub struct Store(Arc<Inner>);

struct Inner {
    /// This field comes before `folder`, so that the file is closed before the folder's lock is
    /// released.
    state: CurrentRows,
    folder: Arc<DataFolder>,
    file: PathBuf,
    alarm: Alarm,
    /// The stamp that the next checkpoint will save.
    stamp: Mutex<Option<LogStamp>>,
    hashes: Mutex<RecentHashes>,
    cache_bytes: usize,
    cached: watch::Sender<CachedState>,
    subscriptions: Subscriptions,
    /// The permits for `look_up`.
    lookups: Semaphore,
    /// The permits for `find` and `look_up_for_caller`. They are separate, so that no API caller waits
    /// behind a harvest.
    api_lookups: Semaphore,
}

impl Store {
    /// Blocks. Makes an empty state if the folder has none.
    pub fn open(folder: Arc<DataFolder>, cache_bytes: usize) -> Result<Self> {
        let file = folder.state_file();
        if !file.exists() {
            folder.adopt_state_file(&Self::create_file(&folder)?)?;
        }
        Self::open_file(folder, file, Access::Write, cache_bytes)
    }

    /// Blocks. An empty state that is not kept, for a host whose own cannot be opened.
    pub fn empty(folder: Arc<DataFolder>) -> Result<Self> {
        let file = Self::create_file(&folder)?;
        Self::open_file(folder, file, Access::Read, EMPTY_FILE_CACHE_BYTES)
    }

    /// Whether this was made by `empty`.
    pub fn is_placeholder(&self) -> bool {
        self.0.file == self.folder().scratch().join(EMPTY_FILE)
    }

    fn create_file(folder: &DataFolder) -> Result<PathBuf> {
        let file = folder.scratch().join(EMPTY_FILE);
        SavedRows::create(&file, EMPTY_FILE_CACHE_BYTES)?;
        Ok(file)
    }

    /// Blocks. Opens a state file that need not be the folder's own.
    pub fn open_file(
        folder: Arc<DataFolder>,
        file: PathBuf,
        access: Access,
        cache_bytes: usize,
    ) -> Result<Self> {
        let alarm = Alarm::default();
        let rows = Snapshot::of(SavedRows::open(&file, access, cache_bytes, &alarm)?);
        Ok(Self(Arc::new(Inner {
            cached: watch::Sender::new(CachedState::load(&rows.view())?),
            hashes: Mutex::new(RecentHashes::starting_at(&rows.view())?),
            stamp: Mutex::new(rows.stamp()),
            state: CurrentRows::new(rows),
            folder,
            file,
            alarm,
            cache_bytes,
            subscriptions: Subscriptions::default(),
            lookups: Semaphore::new(MAX_LOOKUPS),
            api_lookups: Semaphore::new(MAX_LOOKUPS),
        })))
    }

    pub fn folder(&self) -> &Arc<DataFolder> {
        &self.0.folder
    }

    pub fn alarm(&self) -> &Alarm {
        &self.0.alarm
    }

    /// Says how far the host's log is written. The state file gets that with its next checkpoint.
    pub fn set_stamp(&self, stamp: LogStamp) {
        *self.0.stamp.lock() = Some(stamp);
    }

    /// The index of the last entry at or before `index` and the rolling hashes after it, if that
    /// entry was applied recently.
    pub fn hashes_up_to(&self, index: u64) -> Option<(u64, Hashes)> {
        self.0.hashes.lock().up_to(index)
    }

    pub fn version(&self) -> ClusterVersion {
        self.0.cached.borrow().version
    }

    /// The registry and the counters as of the last commit.
    pub fn cached(&self) -> CachedState {
        self.0.cached.borrow().clone()
    }

    pub fn applied_index(&self) -> u64 {
        self.0.cached.borrow().applied
    }

    pub async fn wait_until_applied(&self, index: u64) {
        // This cannot fail, because the sender lives as long as the store.
        let _ = self.0.cached.subscribe().wait_for(|cached| cached.applied >= index).await;
    }

    pub async fn wait_for_version(&self, version: ClusterVersion) {
        let _ = self.0.cached.subscribe().wait_for(|cached| cached.version >= version).await;
    }

    /// Fires after each commit that concerns the topic.
    pub fn subscribe(&self, topic: Topic) -> watch::Receiver<()> {
        self.0.subscriptions.subscribe(topic)
    }

    /// The current state. While the snapshot lives, the file does not reuse freed pages.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.0.state.snapshot()
    }

    /// Runs a query of a few rows on the calling thread. That holds up no other task, because a
    /// read that must wait for the disk frees the thread first (see `reading`).
    pub async fn look_up<T>(&self, query: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        let _permit = self.0.lookups.acquire().await;
        self.query_inline(query)
    }

    /// As `look_up`, for a caller of the API.
    pub async fn look_up_for_caller<T>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T>,
    ) -> Result<T> {
        let _permit = self.0.api_lookups.acquire().await;
        self.query_inline(query)
    }

    /// The object that a caller means: by its pid or, under v2, as the head of its series. A
    /// deleted object is not found.
    pub async fn find(&self, id: &Pid, version: ApiVersion) -> Result<Option<Record>> {
        let _permit = self.0.api_lookups.acquire().await;
        match self.query_inline(|view| view.record(id))? {
            None if version == ApiVersion::V2
                && self.query_inline(|view| view.is_series(id))? =>
            {
                // A series may have thousands of versions, too many to read on this thread.
                let series = id.clone();
                self.read(move |view| view.head_of(&series)).await
            }
            found => Ok(found.filter(|record| !record.deleted)),
        }
    }

    /// Runs a query on this thread. As on a blocking thread, a panic fails only the query.
    fn query_inline<T>(&self, query: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        match catch_unwind(AssertUnwindSafe(|| query(&self.snapshot().view()))) {
            Ok(outcome) => self.alarm().watch(outcome),
            Err(_panic) => Err(StoreError::Refused("a query ended early".into())),
        }
    }

    /// Runs a query on one consistent state, off the async threads.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        blocking(move || store.alarm().watch(query(&store.snapshot().view()))).await
    }

    /// Shows every record in a scope to `consider`. Each page of records is read from a new
    /// snapshot, so that the file can reuse freed space meanwhile.
    pub async fn fold_records<S: Send + 'static>(
        &self,
        scope: SweepScope,
        mut state: S,
        consider: fn(&mut S, &Record),
    ) -> Result<S> {
        let mut cursor = Some(Vec::new());
        while let Some(from) = cursor {
            let scope = scope.clone();
            let page = self.read(move |view| {
                let page = view.records_in(&scope, &from, RECORDS_PER_PAGE)?;
                for record in &page.records {
                    consider(&mut state, record);
                }
                Ok((state, page.cursor))
            });
            (state, cursor) = page.await?;
        }
        Ok(state)
    }

    /// Blocks. Applies log entries, and returns the receipts of each. Each command succeeds or is
    /// denied on its own, and an error means that none took effect.
    ///
    /// This and `install` expect a single caller, the log.
    pub fn apply(&self, entries: &[EntryToApply], applied: &Applied) -> Result<Vec<Vec<Receipt>>> {
        if self.snapshot().unsaved_bytes() >= MAX_UNSAVED_BYTES {
            self.checkpoint()?;
        }
        let mut receipts = Vec::with_capacity(entries.len());
        let written = self.0.state.write(|rows| {
            let mut applier = Applier::new(rows, self.cached())?;
            for entry in entries {
                receipts.push(applier.apply(entry)?);
            }
            applier.finish(applied)
        });
        let outcome = self.alarm().watch(written)?;
        self.0.hashes.lock().extend(outcome.hashes);
        self.0.cached.send_replace(outcome.cached);
        self.0.subscriptions.wake(|topic| outcome.topics.contains(topic));
        Ok(receipts)
    }

    /// Waits for an unsaved write, and then for `CHECKPOINT_INTERVAL` or until half of
    /// `MAX_UNSAVED_BYTES` is unsaved, whichever comes first.
    pub async fn wait_until_checkpoint_is_due(&self) {
        let mut commits = self.0.cached.subscribe();
        let unsaved_bytes = || self.snapshot().unsaved_bytes();
        let _ = commits.wait_for(|_| unsaved_bytes() > 0).await;
        let half_full = commits.wait_for(|_| unsaved_bytes() >= MAX_UNSAVED_BYTES / 2);
        let _ = tokio::time::timeout(CHECKPOINT_INTERVAL, half_full).await;
    }

    /// Blocks. Makes all that is applied durable, and says how far that is.
    pub fn checkpoint(&self) -> Result<Option<Applied>> {
        let stamp = *self.0.stamp.lock();
        self.0.state.save(stamp)?.view().applied()
    }

    /// Blocks. Replaces the whole state with a file that `dump::load` made.
    pub fn install(&self, file: &Path) -> Result<()> {
        let stamp = *self.0.stamp.lock();
        let saved = SavedRows::open(file, Access::Write, self.0.cache_bytes, self.alarm())?;
        // The new file gets this host's stamp before it takes the place of the old one.
        let rows = Snapshot::of(saved.commit_layer(&Layer::default(), stamp)?);
        drop(saved);
        let cached = CachedState::load(&rows.view())?;
        let hashes = RecentHashes::starting_at(&rows.view())?;
        self.0.state.replace(rows, || Ok(self.0.folder.adopt_state_file(file)?))?;
        *self.0.hashes.lock() = hashes;
        self.0.cached.send_replace(cached);
        self.0.subscriptions.wake(|_| true);
        Ok(())
    }
}
