//! Has old events, receipts, reservations and abandoned uploads dropped, and sees to what a wrong
//! clock or a damaged disk has left behind.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::cluster::Failure;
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

const REST: Duration = Duration::from_secs(60);
const BETWEEN_BATCHES: Duration = Duration::from_millis(100);
/// Nothing announces that a clock has been set right.
const BETWEEN_LOOKS_AT_DATES: Duration = Duration::from_secs(1);

pub struct Janitor {
    hub: Arc<Hub>,
    batches: u64,
    /// There is nothing to tidy until then, unless the registry is no longer this one.
    rest: Option<(Instant, Arc<Registry>)>,
}

impl Janitor {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Infallible>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Registry));
        Self { hub, batches: 0, rest: None }
    }

    /// True if it committed a batch.
    async fn tidy(&mut self, federation: &Federation) -> Result<bool, Failure> {
        let is_resting = |(until, registry): &(Instant, Arc<Registry>)| {
            Instant::now() < *until && Arc::ptr_eq(registry, &federation.registry)
        };
        if self.rest.as_ref().is_some_and(is_resting) {
            return Ok(false);
        }
        // What is dropped cannot be brought back, so it goes by a time that has surely come.
        let now = federation.earliest();
        let keep = federation.settings.events.keep.0;
        let events_before = now - keep;
        // Waiting for a little more to age keeps a busy log from causing a write every moment.
        let slack = keep.min(REST) / 4;
        let has_work =
            self.hub.store.read(move |view| view.needs_tidying(events_before - slack, now - slack));
        let command = Command {
            at: federation.now,
            bounds: federation.bounds,
            ..Command::new(Op::Tidy { events_before })
        };
        let has_tidied = has_work.await? && self.hub.commit(command).await.is_ok();
        self.rest =
            (!has_tidied).then(|| (Instant::now() + keep.min(REST), federation.registry.clone()));
        Ok(has_tidied)
    }

    /// True if it committed a batch.
    async fn correct_dates(&self, federation: &Federation) -> Result<bool, Failure> {
        let hub = &self.hub;
        let latest = hub.store.look_up(|view| view.date_range()).await?.latest_written;
        // While another host's clock is in doubt, it may go on writing such dates.
        let is_due = lies_ahead(latest, federation.now)
            && federation.is_clock_trusted
            && hub.cluster.are_other_clocks_trusted()
            && hub.store.version() >= ClusterVersion::SELF_CHECKING;
        let command = Command { at: federation.now, ..Command::new(Op::CorrectDates) };
        Ok(is_due && hub.commit(command).await.is_ok())
    }

    /// Each check finds its document missing, and has it fetched again.
    async fn check_lost_documents(&self, federation: &Federation) -> Result<(), Failure> {
        let lost: Option<Vec<Pid>> =
            self.hub.store.look_up(|view| view.mark(LOST_DOCUMENTS)).await?;
        let Some(lost) = lost.filter(|pids| !pids.is_empty()) else { return Ok(()) };
        for pid in lost {
            let check =
                Change::Check { node: Some(federation.cn.id.clone()), reason: CheckReason::Asked };
            match self.hub.change(ChangeRequest::new(pid, check)).await {
                Ok(()) | Err(Failure::Denied(_)) => {}
                Err(other) => return Err(other),
            }
        }
        self.hub.commit(Command::new(Op::mark(LOST_DOCUMENTS, &Vec::<Pid>::new()))).await
    }
}

impl Worker for Janitor {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        let federation = self.hub.federation();
        let has_worked = self.correct_dates(&federation).await? || self.tidy(&federation).await?;
        self.batches += u64::from(has_worked);
        match self.check_lost_documents(&federation).await {
            // It is tried again at the next look.
            Ok(()) | Err(Failure::Unavailable(_)) => {}
            Err(other) => return Err(other.into()),
        }
        me.wake_in(if has_worked { BETWEEN_BATCHES } else { BETWEEN_LOOKS_AT_DATES });
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<Infallible>,
        message: Infallible,
    ) -> anyhow::Result<()> {
        match message {}
    }

    fn observe(&self) -> impl Serialize {
        json!({ "batches": self.batches })
    }
}
