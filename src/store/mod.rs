//! The state machine on disk: redb tables, the commands that change them, and queries.
//!
//! Records are the truth. Every index, queue and counter is derived from them (`footprint`) and
//! written in the same transaction.

mod apply;
mod cache;
mod changes;
pub mod check;
mod command;
mod crew;
pub mod documents;
pub mod dump;
mod events;
mod folder;
mod footprint;
mod key;
mod listing;
mod lookups;
mod queues;
mod rows;
mod view;

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redb::{Database, Durability, ReadableDatabase};
use tokio::sync::watch;

pub use cache::{Cached, Topic};
pub use command::{Caps, Command, Fence, Op, Put, Receipt, Settlement};
pub use crew::{Crew, blocking};
pub use events::EventQuery;
pub use folder::{DataFolder, FORMAT_VERSION};
pub use listing::ObjectQuery;
pub use queues::{ProblemKey, Sweep, SweepScope};
pub use rows::Snapshot;
pub use view::View;

use crate::rules::record::Record;
use apply::Writer;
use cache::Subscriptions;

/// The mark under which the cluster keeps its list of hosts.
pub const ROSTER: &str = "roster";

/// Commits in between are not synced: after a crash the log replays them.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Disk(redb::Error),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("{0}")]
    Refused(String),
}

impl<E: Into<redb::Error>> From<E> for StoreError {
    fn from(cause: E) -> Self {
        Self::Disk(cause.into())
    }
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// How far the log has been applied. The cluster gives `position` its meaning.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Applied {
    pub index: u64,
    pub position: Vec<u8>,
}

#[derive(Clone)]
pub struct Store(Arc<Inner>, Arc<Mutex<lookups::Lookups>>);

struct Inner {
    folder: DataFolder,
    cache_bytes: usize,
    /// Replaced when a snapshot is installed.
    database: RwLock<Arc<Database>>,
    /// When the last durable commit was made. Held while writing.
    checkpointed: Mutex<Instant>,
    cached: watch::Sender<Cached>,
    subscriptions: Subscriptions,
}

fn open_database(path: &Path, cache_bytes: usize) -> Result<Database> {
    let database = Database::builder().set_cache_size(cache_bytes).create(path)?;
    let mut transaction = database.begin_write()?;
    transaction.set_quick_repair(true);
    rows::Tables::of(&transaction).open_all()?;
    transaction.commit()?;
    Ok(database)
}

impl Store {
    pub fn open(folder: DataFolder, cache_bytes: usize) -> Result<Self> {
        let database = open_database(&folder.state_file(), cache_bytes)?;
        let cached = Cached::load(&Snapshot::new(database.begin_read()?).view())?;
        Ok(Self(
            Arc::new(Inner {
                folder,
                cache_bytes,
                database: RwLock::new(Arc::new(database)),
                checkpointed: Mutex::new(Instant::now()),
                cached: watch::Sender::new(cached),
                subscriptions: Subscriptions::default(),
            }),
            Arc::default(),
        ))
    }

    pub fn folder(&self) -> &DataFolder {
        &self.0.folder
    }

    /// The registry and the counters as of the last commit.
    pub fn cached(&self) -> Cached {
        self.0.cached.borrow().clone()
    }

    pub fn applied_index(&self) -> u64 {
        self.0.cached.borrow().applied
    }

    pub async fn wait_until_applied(&self, index: u64) {
        // The sender lives as long as we do.
        let _ = self.0.cached.subscribe().wait_for(|cached| cached.applied >= index).await;
    }

    /// Fires after each commit that concerns the topic.
    pub fn subscribe(&self, topic: Topic) -> watch::Receiver<()> {
        self.0.subscriptions.subscribe(topic)
    }

    /// Blocks. While a snapshot lives, freed pages are not reused.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let database = self.0.database.read().clone();
        Ok(Snapshot::new(database.begin_read()?).keeping(database))
    }

    /// Runs a query on one consistent state, off the async threads.
    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        blocking(move || query(&store.snapshot()?.view())).await
    }

    /// Shows every record in a scope to `consider`. A transaction for each page lets freed pages be reused meanwhile.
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
                let page = view.records_in(&scope, &from, 2000)?;
                page.records.iter().for_each(|record| consider(&mut state, record));
                Ok((state, page.cursor))
            });
            (state, cursor) = page.await?;
        }
        Ok(state)
    }

    /// Blocks. Each command succeeds or fails alone; an error here means that none took effect.
    pub fn apply(
        &self,
        entries: Vec<(u64, Vec<Command>)>,
        applied: &Applied,
    ) -> Result<Vec<Vec<Receipt>>> {
        let mut checkpointed = self.0.checkpointed.lock();
        let database = self.0.database.read().clone();
        let mut transaction = database.begin_write()?;
        let is_checkpoint = checkpointed.elapsed() >= CHECKPOINT_INTERVAL;
        if is_checkpoint {
            transaction.set_quick_repair(true);
        } else {
            transaction.set_durability(Durability::None)?;
        }
        let mut writer = Writer::new(&transaction, self.cached())?;
        let mut receipts = Vec::with_capacity(entries.len());
        for (index, commands) in entries {
            let run = |command| writer.run(command, index);
            receipts.push(commands.into_iter().map(run).collect::<Result<_>>()?);
        }
        let (cached, topics) = writer.finish(applied)?;
        transaction.commit()?;
        if is_checkpoint {
            *checkpointed = Instant::now();
        }
        self.0.cached.send_replace(cached);
        self.0.subscriptions.wake(|topic| topics.contains(topic));
        Ok(receipts)
    }

    /// Blocks. Makes all that is applied durable, and says how far that is.
    pub fn checkpoint(&self) -> Result<Option<Applied>> {
        let mut checkpointed = self.0.checkpointed.lock();
        let database = self.0.database.read().clone();
        let mut transaction = database.begin_write()?;
        transaction.set_quick_repair(true);
        transaction.commit()?;
        *checkpointed = Instant::now();
        self.snapshot()?.view().applied()
    }

    /// Blocks. Replaces the whole state with a file that `dump::load` made.
    pub fn install(&self, file: &Path) -> Result<()> {
        let _writing = self.0.checkpointed.lock();
        let database = open_database(file, self.0.cache_bytes)?;
        let cached = Cached::load(&Snapshot::new(database.begin_read()?).view())?;
        self.0.folder.adopt_state_file(file)?;
        *self.0.database.write() = Arc::new(database);
        self.0.cached.send_replace(cached);
        self.0.subscriptions.wake(|_| true);
        Ok(())
    }
}
