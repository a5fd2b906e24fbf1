//! The janitor has old events, receipts, reservations and abandoned uploads dropped. It also sees to what
//! a wrong clock, a damaged disk or an upgrade has left behind.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::actors::federation::FederationReader;
use crate::actors::pid::client::PidClient;
use crate::actors::runtime::supervision::{Context, Reconciler};
use crate::cluster::last_error::LastError;
use crate::cluster::{Cluster, Failure};
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::marks::LOST_DOCUMENTS;
use crate::model::record::CheckReason;
use crate::model::registry::Registry;
use crate::model::rpc::ChangeRequest;
use crate::model::version::ClusterVersion;
use crate::rules::federation::Federation;
use crate::rules::time::dates::lies_ahead;
use crate::store::Topic;
use crate::types::Pid;

const MAX_REST: Duration = Duration::from_secs(60);
const BATCH_INTERVAL: Duration = Duration::from_millis(100);
/// Nothing announces that a clock has been set right.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// So few that one wake-up never lasts long enough for the janitor to look frozen.
const LOST_DOCUMENTS_PER_BATCH: usize = 32;

/// A time in which there is nothing to tidy, unless a node is removed or a setting changes.
struct Rest {
    until: Instant,
    registry: Arc<Registry>,
}

pub struct Janitor {
    cluster: Cluster,
    federation: FederationReader,
    pids: PidClient,
    batches: u64,
    rest: Option<Rest>,
    /// How many of the lost documents have had their check ordered.
    lost_documents_done: usize,
    dates_error: LastError,
    tidying_error: LastError,
    documents_error: LastError,
    subjects_error: LastError,
}

impl Janitor {
    pub fn new(
        cluster: Cluster,
        federation: FederationReader,
        pids: PidClient,
        me: &mut Context,
    ) -> Self {
        me.wake_on(cluster.store().subscribe(Topic::Registry));
        Self {
            cluster,
            federation,
            pids,
            batches: 0,
            rest: None,
            lost_documents_done: 0,
            dates_error: LastError::default(),
            tidying_error: LastError::default(),
            documents_error: LastError::default(),
            subjects_error: LastError::default(),
        }
    }

    /// True if it committed a batch.
    async fn correct_dates(&self, federation: &Federation) -> Result<bool, Failure> {
        let store = self.cluster.store();
        let latest_date = store.look_up(|view| view.date_range()).await?.latest_written;
        // While another host's clock is in doubt, that host may go on writing such dates.
        let is_due = lies_ahead(latest_date, federation.now)
            && federation.is_clock_trusted
            && self.cluster.are_other_clocks_trusted()
            && store.version() >= ClusterVersion::SELF_CHECKING;
        if is_due {
            self.cluster
                .commit(Command { at: federation.now, ..Command::new(Op::CorrectDates) })
                .await?;
        }
        Ok(is_due)
    }

    /// True if it committed a batch.
    async fn tidy_unless_resting(&mut self, federation: &Federation) -> bool {
        if let Some(rest) = &self.rest
            && Instant::now() < rest.until
            && Arc::ptr_eq(&rest.registry, &federation.registry)
        {
            return false;
        }
        let outcome = self.tidy(federation).await;
        let has_tidied = self.tidying_error.note("dropping old rows", outcome) == Some(true);
        self.rest = None;
        if !has_tidied {
            let until = Instant::now() + federation.settings.events.keep.0.min(MAX_REST);
            self.rest = Some(Rest { until, registry: federation.registry.clone() });
        }
        has_tidied
    }

    async fn tidy(&self, federation: &Federation) -> Result<bool, Failure> {
        // What is dropped cannot be brought back, so it goes by a time that has surely come.
        let now = federation.earliest();
        let keep = federation.settings.events.keep.0;
        let events_before = now - keep;
        // Waiting until a little more has aged keeps a steady flow of events from causing constant writes.
        let slack = keep.min(MAX_REST) / 4;
        let looking = self
            .cluster
            .store()
            .read(move |view| view.needs_tidying(events_before - slack, now - slack));
        let has_work = looking.await?;
        if has_work {
            let tidy = Command::new(Op::Tidy { events_before });
            self.cluster
                .commit(Command { at: federation.now, bounds: federation.bounds, ..tidy })
                .await?;
        }
        Ok(has_work)
    }

    /// Has the next records read that are older than the list of used subjects. True if it did.
    async fn scan_for_used_subjects(&self) -> Result<bool, Failure> {
        let is_due =
            self.cluster.store().look_up(|view| view.used_subjects_scan()).await?.is_some();
        if is_due {
            self.cluster.commit(Command::new(Op::ScanForUsedSubjects)).await?;
        }
        Ok(is_due)
    }

    /// Orders a check of the next documents that were left behind in a damaged state file. Each check
    /// finds its document missing, and has it fetched again. True if more are to come.
    async fn check_lost_documents(&mut self, federation: &Federation) -> Result<bool, Failure> {
        let lost: Option<Vec<Pid>> =
            self.cluster.store().look_up(|view| view.mark(LOST_DOCUMENTS)).await?;
        let lost = lost.unwrap_or_default();
        if lost.is_empty() {
            return Ok(false);
        }
        for pid in lost.iter().skip(self.lost_documents_done).take(LOST_DOCUMENTS_PER_BATCH) {
            let check =
                Change::Check { node: Some(federation.cn.id.clone()), reason: CheckReason::Asked };
            match self.pids.change(ChangeRequest::new(pid.clone(), check)).await {
                Ok(()) | Err(Failure::Denied(_)) => self.lost_documents_done += 1,
                Err(other) => return Err(other),
            }
        }
        if self.lost_documents_done < lost.len() {
            return Ok(true);
        }
        self.cluster.commit(Command::new(Op::mark(LOST_DOCUMENTS, &Vec::<Pid>::new()))).await?;
        self.lost_documents_done = 0;
        Ok(false)
    }
}

impl Reconciler for Janitor {
    async fn reconcile(&mut self, me: &mut Context) -> anyhow::Result<()> {
        let federation = self.federation.read();
        // Dates come first, since tidying goes by them.
        let outcome = self.correct_dates(&federation).await;
        let has_worked = match self.dates_error.note("correcting dates", outcome) {
            Some(true) => true,
            Some(false) => self.tidy_unless_resting(&federation).await,
            None => false,
        };
        self.batches += u64::from(has_worked);

        let outcome = self.check_lost_documents(&federation).await;
        let has_more_documents =
            self.documents_error.note("checking lost documents", outcome) == Some(true);
        let outcome = self.scan_for_used_subjects().await;
        let has_scanned = self.subjects_error.note("finding used subjects", outcome) == Some(true);
        let is_busy = has_worked || has_more_documents || has_scanned;
        me.wake_in(if is_busy { BATCH_INTERVAL } else { POLL_INTERVAL });
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({ "batches": self.batches })
    }
}
