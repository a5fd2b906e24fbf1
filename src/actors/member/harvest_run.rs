//! One harvest of one node. It reads the node's listing page by page, and queues a fetch for each
//! entry that is new or has changed. The member actor's jobs then carry out those fetches.
//!
//! A full harvest does two more things. Before the listing, it queues the records that were refused
//! for another try. After the listing, it orders a check of each good copy that was not listed.

use std::time::Duration;

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use super::jobs::reread_of_predecessor;
use super::node_handle::NodeHandle;
use crate::client::CallError;
use crate::cluster::Failure;
use crate::model::change::Change;
use crate::model::command::{FetchResult, Op};
use crate::model::fetch::{FetchOutcome, FetchReason, FetchState, Objection};
use crate::model::harvest::{Extent, Gap, HarvestChange, HarvestRun, HarvestState};
use crate::model::problem::Cause;
use crate::model::record::{CheckReason, Record};
use crate::model::retry::Retry;
use crate::rules::harvest::fetch_state::is_news;
use crate::rules::harvest::windows::Listing;
use crate::store::{self, BlockingPool, StoreError, View};
use crate::types::{NodeId, ObjectList, Pid, Timestamp, UnreadableEntry, excerpt, url};

const ROWS_PER_BATCH: usize = 500;
/// A page counts as at least this many entries towards `harvest.max_listing`, so that no node can
/// keep a run going for ever with empty pages.
const MIN_ENTRIES_PER_PAGE: usize = 10;
/// The pause before a query or a whole run is tried again.
pub const RETRY_DELAY: Duration = Duration::from_millis(200);
/// The threads that compare pages of listings with the store, for all nodes.
static COMPARISON_POOL: BlockingPool = BlockingPool::new("listing", 2);

/// What the actor tree shows of a harvest that is under way.
#[derive(Debug, Clone, Serialize)]
pub struct HarvestProgress {
    extent: Extent,
    began: Timestamp,
    /// The number of entries that the node reported for the first window that it listed.
    total: Option<u64>,
    listed: u64,
    queued: u64,
}

impl HarvestProgress {
    pub fn new(run: HarvestRun) -> Self {
        Self { extent: run.extent, began: run.at, total: None, listed: 0, queued: 0 }
    }
}

/// Why a run ended before its work was complete.
enum Stop {
    /// The harvest was paused, or this host may not call the node at present. The run is simply due
    /// again.
    Interrupted,
    /// Trouble on our side, after which the run is due again too.
    FailedHere(Failure),
    /// The node's listing failed. That is recorded, and the next run comes after a back-off.
    Failed(String),
}

impl From<Failure> for Stop {
    fn from(cause: Failure) -> Self {
        Self::FailedHere(cause)
    }
}

impl From<StoreError> for Stop {
    fn from(cause: StoreError) -> Self {
        Self::FailedHere(cause.into())
    }
}

/// The rows of the records that the listing has named, as a bit set.
#[derive(Default)]
struct Seen(Vec<u64>);

impl Seen {
    fn insert(&mut self, row: u64) {
        let word = (row / 64) as usize;
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] |= 1 << (row % 64);
    }

    fn contains(&self, row: u64) -> bool {
        self.0.get((row / 64) as usize).is_some_and(|word| word & (1 << (row % 64)) != 0)
    }
}

/// The result of reading a listing to its end.
struct Listed {
    /// When the listing began, by our clock or the node's, whichever is earlier.
    watermark: Timestamp,
    gaps: Vec<Gap>,
}

struct Harvest<'a> {
    handle: &'a NodeHandle,
    node: NodeId,
    run: HarvestRun,
    progress: &'a Mutex<HarvestProgress>,
    seen: Seen,
}

/// Carries out one run and records how it ended. An error is a failure on our side.
pub async fn run(
    handle: &NodeHandle,
    state: &HarvestState,
    run: HarvestRun,
    progress: &Mutex<HarvestProgress>,
) -> Result<(), Failure> {
    let node = handle.fence.node.clone();
    let harvest = Harvest { handle, node: node.clone(), run, progress, seen: Seen::default() };
    let outcome = harvest.carry_out(state).await;
    let retry = handle.federation.read().retry_later(state.retry.unwrap_or(Retry::at(run.at)));
    let mut new_failure = None;
    let change = match outcome {
        Ok(Listed { watermark, gaps }) => {
            let HarvestProgress { listed, queued, .. } = *progress.lock();
            if queued > 0 || !gaps.is_empty() {
                tracing::info!(%node, listed, queued, gaps = gaps.len(), "listed a node");
            }
            let retry = if gaps.is_empty() { None } else { Some(retry) };
            HarvestChange::Finished { run, watermark, retry, gaps }
        }
        Err(Stop::Failed(cause)) => {
            // The cause is stored, so even a restart does not log the same failure again.
            if state.failure.as_ref() != Some(&cause) {
                new_failure = Some(cause.clone());
            }
            HarvestChange::Failed { cause, retry }
        }
        Err(Stop::Interrupted) => {
            tokio::time::sleep(RETRY_DELAY).await;
            return Ok(());
        }
        Err(Stop::FailedHere(failure)) => return Err(failure),
    };
    handle.commit(Op::Harvest { node: node.clone(), change }).await?;
    // Until the commit succeeds, each try finds the same failure to be new.
    if let Some(cause) = new_failure {
        tracing::warn!(%node, cause, "a harvest failed");
    }
    Ok(())
}

impl Harvest<'_> {
    async fn carry_out(mut self, state: &HarvestState) -> Result<Listed, Stop> {
        if self.run.extent == Extent::Full {
            self.reopen_refusals().await?;
        }
        let listed = self.list(state).await?;
        if self.run.extent == Extent::Full {
            self.check_unlisted_copies(|date| !is_in_gap(&listed.gaps, date)).await?;
        } else if listed.gaps.is_empty() && !state.gaps.is_empty() {
            // This run has listed the gaps of an earlier one, and completes that run's comparison.
            self.check_unlisted_copies(|date| is_in_gap(&state.gaps, date)).await?;
        }
        Ok(listed)
    }

    /// Makes the queries that `Listing` chooses, and ingests each page. It fails if no query
    /// succeeds.
    async fn list(&mut self, state: &HarvestState) -> Result<Listed, Stop> {
        let settings = self.handle.federation.read().settings;
        let began = Instant::now();
        let windows = state.windows(self.run.extent, &settings);
        let mut listing = Listing::new(windows, settings.harvest.page_size.get(), self.run.at);
        let mut watermark = None;
        let mut entries_received = 0;
        let mut last_error = String::new();
        while let Some(query) = listing.next_query() {
            let federation = self.handle.federation.read();
            let member = federation.member(&self.node).ok_or(Stop::Interrupted)?;
            if federation.settings.harvest.paused {
                return Err(Stop::Interrupted);
            }
            if listing.is_retrying() {
                tokio::time::sleep(RETRY_DELAY).await;
            }
            match self.handle.client(member, &federation).list_objects(query).await {
                Ok((page, node_time)) => {
                    // The node dates its records by its own clock, which may be behind ours.
                    let earliest_start = match node_time {
                        Some(node_time) => self.run.at.min(node_time - began.elapsed()),
                        None => self.run.at,
                    };
                    watermark.get_or_insert(earliest_start);
                    let entries = page.objects.len() + page.unreadable.len();
                    entries_received += entries.max(MIN_ENTRIES_PER_PAGE) as u64;
                    let page = self.ingest(page).await?;
                    listing.received(&page);
                    let mut progress = self.progress.lock();
                    progress.total.get_or_insert(page.total);
                    progress.listed = listing.completed;
                }
                Err(CallError::HeldBack) => return Err(Stop::Interrupted),
                Err(error) => {
                    self.handle.note_distrust(&error).await?;
                    last_error = error.to_string();
                    listing.failed(last_error.clone());
                }
            }
            if entries_received > settings.harvest.max_listing {
                return Err(Stop::Failed(
                    "the listing does not end within harvest.max_listing entries".into(),
                ));
            }
        }
        let watermark = watermark.ok_or(Stop::Failed(last_error))?;
        Ok(Listed { watermark, gaps: listing.gaps })
    }

    /// Commits what the page calls for: a fetch for each entry that is new or has changed, and a
    /// refusal for each entry without a valid pid. Gives the page back.
    async fn ingest(&mut self, page: ObjectList) -> Result<ObjectList, Stop> {
        let node = self.node.clone();
        let extent = self.run.extent;
        let store = self.handle.store().clone();
        let comparing = move || {
            let comparison = compare_page(&store.snapshot().view(), &node, &page, extent)?;
            Ok((comparison, page))
        };
        let (comparison, page) = COMPARISON_POOL.run(comparing).await?;
        for row in comparison.known_rows {
            self.seen.insert(row);
        }
        self.progress.lock().queued += comparison.fetches.len() as u64;
        for fetches in comparison.fetches.chunks(ROWS_PER_BATCH) {
            self.queue_fetches(fetches.to_vec()).await?;
        }
        for (stand_in, objection) in comparison.refusals {
            self.commit_outcome(stand_in, FetchOutcome::Refused(objection)).await?;
        }
        Ok(page)
    }

    async fn queue_fetches(&self, pids: Vec<(Pid, FetchReason)>) -> Result<(), Failure> {
        self.handle.commit(Op::QueueFetches { node: self.node.clone(), pids }).await
    }

    /// Records an outcome for a pid without fetching its record.
    async fn commit_outcome(&self, pid: Pid, outcome: FetchOutcome) -> Result<(), Failure> {
        let result = FetchResult { node: self.node.clone(), pid, generation: None, outcome };
        self.handle.commit(Op::FinishFetch(result)).await
    }

    /// Queues every refused record and every failing fetch for another try. The cause may have gone
    /// without the record's date changing, and then the listing would show nothing new.
    async fn reopen_refusals(&self) -> Result<(), Stop> {
        let store = self.handle.store();
        let mut after = None;
        loop {
            let node = self.node.clone();
            let reading =
                store.read(move |view| view.fetch_states(&node, after.as_ref(), ROWS_PER_BATCH));
            let fetch_states = reading.await?;
            let Some((last, _)) = fetch_states.last() else { return Ok(()) };
            after = Some(last.clone());
            let mut fetches = Vec::new();
            for (pid, FetchState { fetch, refusal }) in fetch_states {
                let cause = refusal.map(|refusal| refusal.objection.cause);
                // A bad original is a fault in the bytes, for which the record was not refused.
                let is_refused = cause.is_some_and(|cause| cause != Cause::BadOriginal);
                let is_failing = fetch.is_some_and(|fetch| fetch.last_error.is_some());
                if cause == Some(Cause::InvalidIdentifier) {
                    // There is no pid to fetch, so the refusal is cleared. If the entry is still
                    // in the listing, it will be refused anew.
                    self.commit_outcome(pid, FetchOutcome::Taken).await?;
                } else if is_refused || is_failing {
                    fetches.push((pid, FetchReason::Recheck));
                }
            }
            if !fetches.is_empty() {
                self.queue_fetches(fetches).await?;
            }
        }
    }

    /// Orders a check of each good copy that the listing should have named and did not. Absence
    /// from a listing proves nothing by itself. `was_listed` says whether the listing covered a
    /// date.
    async fn check_unlisted_copies(
        &self,
        was_listed: impl Fn(Timestamp) -> bool,
    ) -> Result<(), Stop> {
        let should_have_been_listed = |record: &Record| {
            let Some(copy) = record.copy_on(&self.node) else { return false };
            let date = copy.listed.or(record.meta.modified).unwrap_or_default();
            let last_confirmed = copy.verified.unwrap_or(copy.added);
            was_listed(date) && copy.is_good() && last_confirmed < self.run.at
        };
        let store = self.handle.store();
        let mut first_row = 0;
        loop {
            let node = self.node.clone();
            let mut rows =
                store.read(move |view| view.holdings(&node, first_row, ROWS_PER_BATCH)).await?;
            let Some(last_row) = rows.last() else { return Ok(()) };
            first_row = last_row + 1;
            rows.retain(|row| !self.seen.contains(*row));
            let reading =
                store.read(|view| rows.into_iter().map(|row| view.record_at(row)).collect());
            let unlisted: Vec<Record> = reading.await?;

            let check =
                Change::Check { node: Some(self.node.clone()), reason: CheckReason::Unlisted };
            let requests = unlisted
                .iter()
                .filter(|record| should_have_been_listed(record))
                .map(|record| self.handle.fenced_request(record.meta.pid.clone(), check.clone()));
            try_join_all(requests.map(|request| self.handle.pids.change(request))).await?;
        }
    }
}

fn is_in_gap(gaps: &[Gap], date: Timestamp) -> bool {
    gaps.iter().any(|gap| gap.window.contains(date))
}

/// How one page of a listing compares with the store.
#[derive(Default)]
struct PageComparison {
    /// The rows of the records that the page names and that we have.
    known_rows: Vec<u64>,
    fetches: Vec<(Pid, FetchReason)>,
    /// The entries whose identifier is not a valid pid, each under a pid that stands in for it.
    refusals: Vec<(Pid, Objection)>,
}

fn compare_page(
    view: &View<'_>,
    node: &NodeId,
    page: &ObjectList,
    extent: Extent,
) -> store::Result<PageComparison> {
    let mut comparison = PageComparison::default();
    for entry in &page.objects {
        let mut record = None;
        if let Some(row) = view.row_of(&entry.pid)? {
            record = Some(view.record_at(row)?);
            comparison.known_rows.push(row);
        }
        let fetch_state = view.fetch_state(node, &entry.pid)?;
        if is_news(entry, node, record.as_ref(), &fetch_state, extent) {
            comparison.fetches.push((entry.pid.clone(), FetchReason::Listed(entry.modified)));
        }
        // Our record of the previous version may lack its `obsoletedBy`, because it came from a
        // cache or was read before the link was set.
        if extent == Extent::Full
            && let Some(record) = record
            && !record.deleted
            && record.is_authority(node)
            && let Some(predecessor) = reread_of_predecessor(view, node, &record.meta)?
            && predecessor.node == *node
        {
            comparison.fetches.push((predecessor.pid, predecessor.reason));
        }
    }
    for UnreadableEntry { identifier, modified, cause } in &page.unreadable {
        if let Ok(pid) = identifier.parse() {
            // The record itself may be sound, and if not, its refusal will say why.
            comparison.fetches.push((pid, FetchReason::Listed(modified.unwrap_or_default())));
        } else if let Some(stand_in) = stand_in_pid(identifier)
            && view.fetch_state(node, &stand_in)?.refusal.is_none()
        {
            comparison.refusals.push((stand_in, Objection::new(Cause::InvalidIdentifier, cause)));
        }
    }
    Ok(comparison)
}

/// Refusals are stored by pid, so an invalid identifier needs a valid one to stand in for it.
fn stand_in_pid(identifier: &str) -> Option<Pid> {
    format!("invalid:{}", url::encode(&excerpt(identifier, 60))).parse().ok()
}
