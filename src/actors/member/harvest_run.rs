//! One run of a harvester: list, queue what is news, and in a full run look for what is gone.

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
use crate::model::fetch::{FetchOutcome, FetchReason, Objection};
use crate::model::harvest::{Extent, Gap, HarvestChange, HarvestRun, HarvestState};
use crate::model::problem::Cause;
use crate::model::record::{CheckReason, Record};
use crate::model::retry::Retry;
use crate::rules::harvest::fetch_state::is_news;
use crate::rules::harvest::windows::Listing;
use crate::store::{BlockingPool, View};
use crate::types::{NodeId, ObjectList, Pid, Timestamp, UnreadableEntry, excerpt, url};

const ROWS_PER_BATCH: usize = 500;
pub const RETRY_DELAY: Duration = Duration::from_millis(200);
static COMPARISON_POOL: BlockingPool = BlockingPool::new("listing", 2);

#[derive(Debug, Clone, Serialize)]
pub struct Progress {
    extent: Extent,
    began: Timestamp,
    /// What the node counts in the first window asked for.
    total: Option<u64>,
    listed: u64,
    queued: u64,
}

impl Progress {
    pub fn new(run: HarvestRun) -> Self {
        Self { extent: run.extent, began: run.at, total: None, listed: 0, queued: 0 }
    }
}

enum Stop {
    /// By a pause or a lost lease. The run is simply due again.
    Interrupted,
    /// Trouble on our side, after which the run is due again too.
    FailedHere(Failure),
    Failed(String),
}

impl From<Failure> for Stop {
    fn from(cause: Failure) -> Self {
        Self::FailedHere(cause)
    }
}

impl From<crate::store::StoreError> for Stop {
    fn from(cause: crate::store::StoreError) -> Self {
        Self::FailedHere(cause.into())
    }
}

/// The rows of the records that a listing named, a bit each.
#[derive(Default)]
struct Seen(Vec<u64>);

impl Seen {
    fn insert(&mut self, row: u64) {
        let word = (row / 64) as usize;
        self.0.resize(self.0.len().max(word + 1), 0);
        self.0[word] |= 1 << (row % 64);
    }

    fn contains(&self, row: u64) -> bool {
        self.0.get((row / 64) as usize).is_some_and(|word| word >> (row % 64) & 1 == 1)
    }
}

struct Harvest<'a> {
    handle: &'a NodeHandle,
    node: NodeId,
    run: HarvestRun,
    progress: &'a Mutex<Progress>,
    seen: Seen,
}

/// Carries out one run and records how it ended. An error is a failure on our side.
pub async fn run(
    handle: &NodeHandle,
    state: &HarvestState,
    run: HarvestRun,
    progress: &Mutex<Progress>,
) -> Result<(), Failure> {
    let node = handle.fence.node.clone();
    let outcome = Harvest { handle, node: node.clone(), run, progress, seen: Seen::default() }
        .all(state)
        .await;
    let retry = handle.federation.read().retry_later(state.retry.unwrap_or(Retry::at(run.at)));
    let change = match outcome {
        Ok((watermark, gaps)) => {
            let Progress { listed, queued, .. } = *progress.lock();
            if queued > 0 || !gaps.is_empty() {
                tracing::info!(%node, listed, queued, gaps = gaps.len(), "listed a node");
            }
            HarvestChange::Finished {
                run,
                watermark,
                retry: (!gaps.is_empty()).then_some(retry),
                gaps,
            }
        }
        Err(Stop::Failed(cause)) => {
            tracing::warn!(%node, cause, "a harvest failed");
            HarvestChange::Failed { cause, retry }
        }
        Err(Stop::Interrupted) => {
            tokio::time::sleep(RETRY_DELAY).await;
            return Ok(());
        }
        Err(Stop::FailedHere(failure)) => return Err(failure),
    };
    handle.commit(Op::Harvest { node, change }).await
}

impl Harvest<'_> {
    async fn all(&mut self, state: &HarvestState) -> Result<(Timestamp, Vec<Gap>), Stop> {
        if self.run.extent == Extent::Full {
            self.reopen_refusals().await?;
        }
        let (watermark, gaps) = self.list(state).await?;
        let is_in = |gaps: &[Gap], date| gaps.iter().any(|gap| gap.window.contains(date));
        if self.run.extent == Extent::Full {
            self.check_the_unlisted(|date| !is_in(&gaps, date)).await?;
        } else if gaps.is_empty() && !state.gaps.is_empty() {
            // This completes the comparison that the run with the gaps had to leave out.
            self.check_the_unlisted(|date| is_in(&state.gaps, date)).await?;
        }
        Ok((watermark, gaps))
    }

    async fn list(&mut self, state: &HarvestState) -> Result<(Timestamp, Vec<Gap>), Stop> {
        let (settings, began) = (self.handle.federation.read().settings, Instant::now());
        let mut listing = Listing::new(
            state.windows(self.run.extent, &settings),
            settings.harvest.page_size.get(),
            self.run.at,
        );
        let (mut watermark, mut received, mut last_error) = (None, 0, String::new());
        while let Some(query) = listing.next_query() {
            let federation = self.handle.federation.read();
            let member = federation
                .member(&self.node)
                .filter(|_| !federation.settings.harvest.paused)
                .ok_or(Stop::Interrupted)?;
            if listing.is_retrying() {
                tokio::time::sleep(RETRY_DELAY).await;
            }
            match self.handle.client(member, &federation).list_objects(query).await {
                Ok((page, clock)) => {
                    // The node dates its records by its own clock, which may be behind ours.
                    watermark.get_or_insert(
                        clock.map_or(self.run.at, |it| self.run.at.min(it - began.elapsed())),
                    );
                    // Even an empty page counts, so that no node can keep a run going for ever.
                    received += (page.objects.len() + page.unreadable.len()).max(10) as u64;
                    let page = self.ingest(page).await?;
                    listing.received(&page);
                    let mut progress = self.progress.lock();
                    (progress.total, progress.listed) =
                        (progress.total.or(Some(page.total)), listing.completed);
                }
                Err(CallError::HeldBack) => return Err(Stop::Interrupted),
                Err(error) => {
                    self.handle.note_distrust(&error).await?;
                    last_error = error.to_string();
                    listing.failed(last_error.clone());
                }
            }
            if received > settings.harvest.max_listing {
                return Err(Stop::Failed(
                    "the listing does not end within harvest.max_listing entries".into(),
                ));
            }
        }
        Ok((watermark.ok_or(Stop::Failed(last_error))?, listing.gaps))
    }

    /// Makes the page durable: a fetch for each entry that is news, a refusal for each without a pid.
    async fn ingest(&mut self, page: ObjectList) -> Result<ObjectList, Stop> {
        let (node, extent) = (self.node.clone(), self.run.extent);
        let store = self.handle.store().clone();
        let comparing =
            move || Ok((compare_page(&store.snapshot().view(), &node, &page, extent)?, page));
        let (comparison, page) = COMPARISON_POOL.run(comparing).await?;
        comparison.rows.into_iter().for_each(|row| self.seen.insert(row));
        self.progress.lock().queued += comparison.news.len() as u64;
        for pids in comparison.news.chunks(ROWS_PER_BATCH) {
            self.handle
                .commit(Op::QueueFetches { node: self.node.clone(), pids: pids.to_vec() })
                .await?;
        }
        for (pid, objection) in comparison.nameless {
            self.settle(pid, FetchOutcome::Refused(objection)).await?;
        }
        Ok(page)
    }

    async fn settle(&self, pid: Pid, outcome: FetchOutcome) -> Result<(), Failure> {
        self.handle
            .commit(Op::FinishFetch(FetchResult {
                node: self.node.clone(),
                pid,
                generation: None,
                outcome,
            }))
            .await
    }

    /// The cause of a refusal may have gone without the record's date changing.
    async fn reopen_refusals(&self) -> Result<(), Stop> {
        let mut after = None;
        loop {
            let node = self.node.clone();
            let fetch_states = self
                .handle
                .store()
                .read(move |view| view.fetch_states(&node, after.as_ref(), ROWS_PER_BATCH))
                .await?;
            let Some((last, _)) = fetch_states.last() else { return Ok(()) };
            after = Some(last.clone());
            let mut pids = Vec::new();
            for (pid, fetch_state) in fetch_states {
                match fetch_state.refusal.map(|refusal| refusal.objection.cause) {
                    // The listing will bring it up again if it is still there.
                    Some(Cause::InvalidIdentifier) => self.settle(pid, FetchOutcome::Taken).await?,
                    Some(cause) if cause != Cause::BadOriginal => {
                        pids.push((pid, FetchReason::Recheck))
                    }
                    _ => pids.extend(
                        fetch_state
                            .fetch
                            .and_then(|it| it.last_error)
                            .map(|_| (pid, FetchReason::Recheck)),
                    ),
                }
            }
            if !pids.is_empty() {
                self.handle.commit(Op::QueueFetches { node: self.node.clone(), pids }).await?;
            }
        }
    }

    /// Absence from a listing proves nothing. It only leads to a direct check.
    async fn check_the_unlisted(&self, was_listed: impl Fn(Timestamp) -> bool) -> Result<(), Stop> {
        let (store, began, mut first) = (self.handle.store(), self.run.at, 0);
        loop {
            let node = self.node.clone();
            let mut rows =
                store.read(move |view| view.holdings(&node, first, ROWS_PER_BATCH)).await?;
            let Some(last) = rows.last() else { return Ok(()) };
            first = last + 1;
            rows.retain(|row| !self.seen.contains(*row));
            let records: Vec<_> = store
                .read(|view| rows.into_iter().map(|row| view.record_at(row)).collect())
                .await?;
            let is_missed = |record: &&Record| {
                record.copy_on(&self.node).is_some_and(|copy| {
                    let date = copy.listed.or(record.meta.modified).unwrap_or_default();
                    was_listed(date)
                        && copy.is_good()
                        && copy.verified.unwrap_or(copy.added) < began
                })
            };
            let check =
                Change::Check { node: Some(self.node.clone()), reason: CheckReason::Unlisted };
            let orders = records
                .iter()
                .filter(is_missed)
                .map(|it| self.handle.fenced_request(it.meta.pid.clone(), check.clone()));
            try_join_all(orders.map(|order| self.handle.pids.change(order))).await?;
        }
    }
}

#[derive(Default)]
struct PageComparison {
    rows: Vec<u64>,
    news: Vec<(Pid, FetchReason)>,
    nameless: Vec<(Pid, Objection)>,
}

fn compare_page(
    view: &View<'_>,
    node: &NodeId,
    page: &ObjectList,
    extent: Extent,
) -> crate::store::Result<PageComparison> {
    let mut comparison = PageComparison::default();
    for entry in &page.objects {
        let row = view.row_of(&entry.pid)?;
        let record = row.map(|row| view.record_at(row)).transpose()?;
        comparison.rows.extend(row);
        if is_news(entry, node, record.as_ref(), &view.fetch_state(node, &entry.pid)?, extent) {
            comparison.news.push((entry.pid.clone(), FetchReason::Listed(entry.modified)));
        }
        // The first reading of the version before may have come from a cache, or before the link was set.
        if let Some(record) =
            record.filter(|it| extent == Extent::Full && !it.deleted && it.is_authority(node))
            && let Some((holder, earlier, reason)) =
                reread_of_predecessor(view, node, &record.meta)?
            && holder == *node
        {
            comparison.news.push((earlier, reason));
        }
    }
    for UnreadableEntry { identifier, modified, cause } in &page.unreadable {
        match identifier.parse() {
            // The record itself may be sound, and if not, its refusal will say why.
            Ok(pid) => {
                comparison.news.push((pid, FetchReason::Listed(modified.unwrap_or_default())))
            }
            Err(_) => {
                let Ok(stand_in) =
                    format!("invalid:{}", url::encode(&excerpt(identifier, 60))).parse()
                else {
                    continue;
                };
                if view.fetch_state(node, &stand_in)?.refusal.is_none() {
                    comparison
                        .nameless
                        .push((stand_in, Objection::new(Cause::InvalidIdentifier, cause)));
                }
            }
        }
    }
    Ok(comparison)
}
