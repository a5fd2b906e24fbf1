//! This host's search index, as the indexer and the HTTP handlers share it.
//!
//! The index could belong to the indexer actor alone. But a search must not wait in that actor's mailbox,
//! and the thread of an indexer that was killed may still be writing when its successor starts.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::actors::federation::FederationReader;
use crate::cluster::Cluster;
use crate::cluster::last_error::LastError;
use crate::model::caller::Caller;
use crate::model::reports::index::IndexStatus;
use crate::search::solr::{self, SolrReply, SolrRequest};
use crate::search::{self, Index, IndexUpdater, Indexes, SearchError};
use crate::store::StoreError;
use crate::types::ApiError;

const OPENING_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct SearchHandle(Arc<Inner>);

struct Inner {
    cluster: Cluster,
    federation: FederationReader,
    /// Locked by the indexer's thread for as long as it writes.
    writer: Mutex<Option<IndexUpdater>>,
    committed: watch::Sender<Option<Indexes>>,
    must_rebuild: AtomicBool,
    must_verify: AtomicBool,
    /// Fires when one of the two flags has been set.
    requests: watch::Sender<()>,
    last_error: Mutex<LastError>,
}

impl SearchHandle {
    pub fn new(cluster: Cluster, federation: FederationReader) -> Self {
        Self(Arc::new(Inner {
            cluster,
            federation,
            writer: Mutex::default(),
            committed: watch::Sender::default(),
            must_rebuild: AtomicBool::new(false),
            must_verify: AtomicBool::new(false),
            requests: watch::Sender::default(),
            last_error: Mutex::default(),
        }))
    }

    /// The index that follows the store, as of its last commit. It is absent until it has been
    /// verified after a start.
    pub fn index(&self) -> Option<Index> {
        self.0.committed.borrow().as_ref().map(|indexes| indexes.current.clone())
    }

    pub fn request_rebuild(&self) {
        self.request(&self.0.must_rebuild);
    }

    /// `permit` is held for as long as the search runs, even if the caller has gone.
    pub async fn search(
        &self,
        request: SolrRequest,
        caller: Caller,
        permit: impl Send + 'static,
    ) -> Result<SolrReply, ApiError> {
        let mut commits = self.0.committed.subscribe();
        // If the wait times out, the index is still absent below.
        let _ = tokio::time::timeout(OPENING_TIMEOUT, commits.wait_for(Option::is_some)).await;
        let Some(indexes) = commits.borrow().clone() else {
            return Err(ApiError::unavailable("the search index is being opened"));
        };
        let store = self.0.cluster.store();
        let registry = store.cached().registry;
        let searching = store.read(move |view| {
            let _permit = permit;
            Ok(solr::run(&indexes, request, view, &caller, &registry))
        });
        let outcome = match searching.await {
            Ok(outcome) => outcome,
            Err(cause) => Err(std::io::Error::other(cause).into()),
        };
        if matches!(outcome, Err(SearchError::Index(_) | SearchError::Disk(_))) {
            self.request(&self.0.must_verify);
        }
        Ok(outcome?)
    }

    pub async fn status(&self) -> Result<IndexStatus, StoreError> {
        let must_rebuild = self.must_rebuild();
        let index = self.index();
        let last_change = match self.0.cluster.store().look_up(|view| view.last_change()).await {
            // The reports that name the damage include this status, so it must not fail them.
            Err(StoreError::Damaged(_)) => 0,
            read => read?,
        };
        let mut status = IndexStatus {
            host: self.0.cluster.host().clone(),
            paused: self.0.federation.read().settings.index.paused,
            rebuilding: true,
            objects: 0,
            lag: last_change,
            unparsed: 0,
            last_error: self.0.last_error.lock().get().map(str::to_owned),
        };
        if let Some(index) = index {
            status.rebuilding = must_rebuild || index.position.is_rebuilding();
            status.objects = index.objects;
            status.lag = last_change.saturating_sub(index.position.reached);
            status.unparsed = index.unparsed;
        }
        Ok(status)
    }

    fn request(&self, flag: &AtomicBool) {
        flag.store(true, SeqCst);
        self.0.requests.send_replace(());
    }

    pub(super) fn requests(&self) -> watch::Receiver<()> {
        self.0.requests.subscribe()
    }

    pub(super) fn must_rebuild(&self) -> bool {
        self.0.must_rebuild.load(SeqCst)
    }

    pub(super) fn must_verify(&self) -> bool {
        self.0.must_verify.load(SeqCst)
    }

    pub(super) fn last_error(&self) -> &Mutex<LastError> {
        &self.0.last_error
    }

    /// Blocks. Opens or rebuilds the index if need be, and indexes the next batch of changes.
    pub(super) fn advance(&self, may_write: bool) -> search::Result<()> {
        let store = self.0.cluster.store();
        let mut slot = self.0.writer.lock();
        let rebuilds = may_write && self.must_rebuild();
        let verifies = self.0.must_verify.swap(false, SeqCst);
        let mut writer = match slot.take() {
            Some(writer) if !rebuilds && !verifies => writer,
            earlier => {
                let former = earlier.as_ref().map(IndexUpdater::position);
                if let Some(earlier) = earlier {
                    earlier.close();
                }
                let writer = if rebuilds {
                    IndexUpdater::rebuild(store, former)?
                } else {
                    IndexUpdater::open(store)?
                };
                self.0.committed.send_replace(Some(writer.committed()?));
                if rebuilds {
                    self.0.must_rebuild.store(false, SeqCst);
                }
                writer
            }
        };
        if may_write {
            writer.advance(store)?;
            self.0.committed.send_replace(Some(writer.committed()?));
        }
        // A writer that has failed is not put back, so the next round opens and verifies the index first.
        *slot = Some(writer);
        Ok(())
    }
}
