//! The indexer: keeps this host's search index in step with its store.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{oneshot, watch};

use super::runtime::hub::Hub;
use super::runtime::supervision::{Context, Worker};
use crate::model::caller::Caller;
use crate::model::reports::index::IndexStatus;
use crate::rules::time::retry::back_off;
use crate::search::solr::{self, Reply, Request};
use crate::search::{self, Index, SearchError, Writer};
use crate::store::{Store, StoreError, Topic};
use crate::types::ApiError;

/// Each commit syncs several files, so changes are gathered for this long.
const BETWEEN_COMMITS: Duration = Duration::from_millis(300);
const WHILE_FILLING: Duration = Duration::from_millis(50);
const WAIT_FOR_OPENING: Duration = Duration::from_secs(5);
/// Harvest and reads go first when the processors are full.
const NICENESS: i32 = 10;

/// The index outlives the actor, whose thread may still be writing when its successor starts.
#[derive(Default)]
pub struct SearchState {
    writer: Mutex<Option<Writer>>,
    committed: watch::Sender<Option<Index>>,
    must_rebuild: AtomicBool,
    must_verify: AtomicBool,
    asked: watch::Sender<()>,
    last_error: Mutex<Option<String>>,
}

#[derive(Default, Serialize)]
struct Observed {
    position: Option<u64>,
    rounds: u64,
    failures: u32,
}

pub struct Indexer {
    hub: Arc<Hub>,
    observe: Observed,
    is_in_round: bool,
}

impl Indexer {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Result<(), String>>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Changes));
        me.wake_on(hub.store.subscribe(Topic::Registry));
        me.wake_on(hub.search.asked.subscribe());
        Self { hub, observe: Observed::default(), is_in_round: false }
    }
}

impl Worker for Indexer {
    type Message = Result<(), String>;

    async fn wake(&mut self, me: &mut Context<Self::Message>) -> anyhow::Result<()> {
        let (hub, failures) = (self.hub.clone(), self.observe.failures);
        // An index that followed a placeholder would drop all that it has.
        if self.is_in_round || hub.store.is_placeholder() {
            return Ok(());
        }
        // An index that was begun on an empty store would take itself to be whole from the start.
        if hub.cluster.is_filling() {
            me.wake_in(WHILE_FILLING);
            return Ok(());
        }
        self.observe.position = hub.index().map(|index| index.position.reached);
        let is_paused = hub.federation().settings.index.paused;
        let has_work = !is_paused
            && (hub.search.must_rebuild.load(SeqCst)
                || self.observe.position
                    < Some(hub.store.look_up(|view| view.last_change()).await?));
        if has_work
            || hub.search.must_verify.load(SeqCst)
            || self.observe.position.is_none()
            || failures > 0
        {
            self.is_in_round = true;
            me.spawn(async move {
                let outcome = round(hub.clone(), is_paused).await;
                hub.search.last_error.lock().clone_from(&outcome.clone().err());
                tokio::time::sleep(back_off(BETWEEN_COMMITS, failures)).await;
                outcome
            });
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<Self::Message>,
        outcome: Self::Message,
    ) -> anyhow::Result<()> {
        outcome.iter().for_each(|()| self.observe.rounds += 1);
        self.observe.failures = outcome.map_or(self.observe.failures.saturating_add(1), |()| 0);
        self.is_in_round = false;
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.observe
    }
}

/// On a thread of its own, since a thread cannot get its priority back. tantivy's threads inherit it.
async fn round(hub: Arc<Hub>, is_paused: bool) -> Result<(), String> {
    // The index must not take the room that the store needs.
    let room = hub.cluster.check_disk().await.map_err(|cause| cause.to_string());
    let (may_write, (done, outcome)) = (!is_paused && room.is_ok(), oneshot::channel());
    let work = move || {
        let _ = rustix::process::nice(NICENESS);
        let _ = done.send(hub.search.advance(&hub.store, may_write));
    };
    std::thread::Builder::new()
        .name("indexer".into())
        .spawn(work)
        .map_err(|cause| cause.to_string())?;
    let outcome = outcome.await.map_err(|_| "the indexer's thread panicked".to_owned())?;
    outcome
        .map_err(|cause| cause.to_string())
        .inspect_err(|cause| tracing::warn!(cause, "indexing failed"))
        .and(room)
}

impl SearchState {
    /// Blocks. A writer that fails is not put back, so the next round verifies the index first.
    fn advance(&self, store: &Store, may_write: bool) -> search::Result<()> {
        let mut slot = self.writer.lock();
        let (rebuilds, verifies) =
            (may_write && self.must_rebuild.load(SeqCst), self.must_verify.swap(false, SeqCst));
        let mut writer = match slot.take() {
            Some(writer) if !rebuilds && !verifies => writer,
            earlier => {
                earlier.into_iter().for_each(Writer::close);
                let writer = if rebuilds { Writer::create(store) } else { Writer::open(store) }?;
                self.committed.send_replace(Some(writer.committed()?));
                self.must_rebuild.fetch_and(!rebuilds, SeqCst);
                writer
            }
        };
        if may_write {
            writer.advance(store)?;
            self.committed.send_replace(Some(writer.committed()?));
        }
        *slot = Some(writer);
        Ok(())
    }

    fn ask(&self, wish: &AtomicBool) {
        wish.store(true, SeqCst);
        self.asked.send_replace(());
    }
}

impl Hub {
    /// Absent until it has been verified after a start.
    pub fn index(&self) -> Option<Index> {
        self.search.committed.borrow().clone()
    }

    pub fn rebuild_index(&self) {
        self.search.ask(&self.search.must_rebuild);
    }

    /// `place` is held for as long as the search runs, even if the caller has gone.
    pub async fn search(
        &self,
        request: Request,
        caller: Caller,
        place: impl Send + 'static,
    ) -> Result<Reply, ApiError> {
        let _ = tokio::time::timeout(
            WAIT_FOR_OPENING,
            self.search.committed.subscribe().wait_for(Option::is_some),
        )
        .await;
        let index = self
            .index()
            .ok_or_else(|| ApiError::unavailable("the search index is being opened"))?;
        let registry = self.store.cached().registry;
        let outcome = self.store.read(move |view| {
            let _place = place;
            Ok(solr::run(&index, request, view, &caller, &registry))
        });
        let outcome =
            outcome.await.unwrap_or_else(|cause| Err(std::io::Error::other(cause).into()));
        if matches!(outcome, Err(SearchError::Index(_) | SearchError::Disk(_))) {
            self.search.ask(&self.search.must_verify);
        }
        Ok(outcome?)
    }

    pub async fn index_status(&self) -> Result<IndexStatus, StoreError> {
        let (must_rebuild, index) = (self.search.must_rebuild.load(SeqCst), self.index());
        let last_change = match self.store.look_up(|view| view.last_change()).await {
            // The reports that name the damage include this status.
            Err(StoreError::Damaged(_)) => 0,
            read => read?,
        };
        let (reached, objects, unparsed) =
            index.as_ref().map_or((0, 0, 0), |it| (it.position.reached, it.objects, it.unparsed));
        Ok(IndexStatus {
            host: self.cluster.host().clone(),
            paused: self.federation().settings.index.paused,
            rebuilding: must_rebuild || index.is_none_or(|it| it.position.is_rebuilding()),
            objects,
            lag: last_change.saturating_sub(reached),
            unparsed,
            last_error: self.search.last_error.lock().clone(),
        })
    }
}
