//! The indexer follows the store's changes into this host's search index, one batch at a time.

use std::time::Duration;

use serde::Serialize;
use tokio::sync::oneshot;
use tracing::Level;

use super::handle::SearchHandle;
use crate::actors::federation::FederationReader;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::cluster::Cluster;
use crate::rules::time::retry::back_off;
use crate::store::{StoreError, Topic};

/// Each commit syncs several files, so changes are gathered for this long.
const COMMIT_INTERVAL: Duration = Duration::from_millis(300);
const WAIT_WHILE_FILLING: Duration = Duration::from_millis(50);
/// Harvests and reads go first when the processors are full.
const NICENESS: i32 = 10;

pub struct BatchEnded {
    succeeded: bool,
}

#[derive(Default, Serialize)]
struct IndexerProgress {
    /// The last change that is in the index. It is absent until the index has been opened.
    position: Option<u64>,
    rounds: u64,
    /// In a row.
    failures: u32,
}

pub struct Indexer {
    cluster: Cluster,
    federation: FederationReader,
    search: SearchHandle,
    progress: IndexerProgress,
    is_in_round: bool,
}

impl Indexer {
    pub fn new(
        cluster: Cluster,
        federation: FederationReader,
        search: SearchHandle,
        me: &mut Context<BatchEnded>,
    ) -> Self {
        me.wake_on(cluster.store().subscribe(Topic::Changes));
        me.wake_on(cluster.store().subscribe(Topic::Registry));
        me.wake_on(search.requests());
        Self {
            cluster,
            federation,
            search,
            progress: IndexerProgress::default(),
            is_in_round: false,
        }
    }

    async fn has_work(&self, is_paused: bool) -> Result<bool, StoreError> {
        // Even while indexing is paused, the index has to be open and sound for searches.
        let Some(position) = self.progress.position else { return Ok(true) };
        if self.search.must_verify() || self.progress.failures > 0 {
            return Ok(true);
        }
        if is_paused {
            return Ok(false);
        }
        if self.search.must_rebuild() {
            return Ok(true);
        }
        Ok(position < self.cluster.store().look_up(|view| view.last_change()).await?)
    }

    fn start_round(&mut self, me: &mut Context<BatchEnded>, is_paused: bool) {
        self.is_in_round = true;
        let cluster = self.cluster.clone();
        let search = self.search.clone();
        let pause = back_off(COMMIT_INTERVAL, self.progress.failures);
        me.spawn(async move {
            let outcome = round(&cluster, search.clone(), is_paused).await;
            match &outcome {
                Ok(()) => search.last_error().lock().succeeded(),
                Err(cause) => search.last_error().lock().failed("indexing", Level::WARN, cause),
            }
            tokio::time::sleep(pause).await;
            BatchEnded { succeeded: outcome.is_ok() }
        });
    }
}

impl Actor for Indexer {
    type Message = BatchEnded;

    async fn wake(&mut self, me: &mut Context<BatchEnded>) -> anyhow::Result<()> {
        // An index that followed an empty placeholder for the store would drop all that it has.
        if self.is_in_round || self.cluster.store().is_placeholder() {
            return Ok(());
        }
        // An index that was begun on a store which is still being filled would count as whole at once.
        if self.cluster.is_filling() {
            me.wake_in(WAIT_WHILE_FILLING);
            return Ok(());
        }
        self.progress.position = self.search.index().map(|index| index.position.reached);
        let is_paused = self.federation.read().settings.index.paused;
        if self.has_work(is_paused).await? {
            self.start_round(me, is_paused);
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<BatchEnded>,
        BatchEnded { succeeded }: BatchEnded,
    ) -> anyhow::Result<()> {
        if succeeded {
            self.progress.rounds += 1;
            self.progress.failures = 0;
        } else {
            self.progress.failures = self.progress.failures.saturating_add(1);
        }
        self.is_in_round = false;
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

/// The work runs on a new thread, since a thread that has lowered its priority cannot raise it again.
/// tantivy's own threads inherit that priority.
async fn round(cluster: &Cluster, search: SearchHandle, is_paused: bool) -> anyhow::Result<()> {
    // The index must not take the room on the disk that the store needs.
    let room = cluster.check_disk().await;
    let may_write = !is_paused && room.is_ok();
    let (done, outcome) = oneshot::channel();
    let span = tracing::Span::current();
    std::thread::Builder::new().name("indexer".into()).spawn(move || {
        let _ = rustix::process::nice(NICENESS);
        let _ = done.send(span.in_scope(|| search.advance(may_write)));
    })?;
    let Ok(outcome) = outcome.await else { anyhow::bail!("the indexer's thread panicked") };
    outcome?;
    Ok(room?)
}
