//! The planner: chooses targets for objects that are due for review, and works through sweeps.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;

use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::cluster::Failure;
use crate::model::change::{Change, Denial};
use crate::model::command::{Command, Op};
use crate::model::marks::{POLICY_MARK, ROUTINE_MARK};
use crate::model::record::Record;
use crate::model::rpc::ChangeRequest;
use crate::model::sweep::{Sweep, SweepScope};
use crate::rules::federation::Federation;
use crate::rules::object::change::decide;
use crate::rules::replication::placement::plan;
use crate::rules::time::dates::lies_ahead;
use crate::store::Topic;
use crate::types::Timestamp;

const BATCH: usize = 256;
/// The rest between pages of the timed sweep: about a million objects in a quarter of an hour.
const ROUTINE_REST: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Default, Serialize)]
pub struct Progress {
    reviewed: u64,
    swept: u64,
    copies_queued: u64,
    sweeps: Vec<SweepScope>,
    next_round: Option<Timestamp>,
    #[serde(skip)]
    rounds: usize,
    #[serde(skip)]
    routine_rests_until: Timestamp,
    last_error: Option<String>,
}

pub struct Planner {
    hub: Arc<Hub>,
    progress: Progress,
    /// One round at a time, so that a sweep never overtakes a plan made on older facts.
    is_in_round: bool,
    was_woken: bool,
}

impl Planner {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Progress>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Planning));
        me.wake_on(hub.store.subscribe(Topic::Registry));
        Self { hub, progress: Progress::default(), is_in_round: false, was_woken: false }
    }
}

impl Worker for Planner {
    type Message = Progress;

    async fn wake(&mut self, me: &mut Context<Progress>) -> anyhow::Result<()> {
        self.was_woken = std::mem::replace(&mut self.is_in_round, true);
        if !self.was_woken {
            let (hub, mut progress) = (self.hub.clone(), self.progress.clone());
            me.spawn(async move {
                if let Err(cause) = round(&hub, &mut progress).await {
                    progress.last_error = Some(cause.to_string());
                    tokio::time::sleep(AFTER_FAILURE).await;
                    progress.next_round = Some(Timestamp::now());
                }
                progress
            });
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<Progress>,
        progress: Progress,
    ) -> anyhow::Result<()> {
        match progress.next_round {
            Some(time) if time > Timestamp::now() && !self.was_woken => me.wake_at(time),
            _ => me.wake_soon(),
        }
        (self.progress, self.is_in_round) = (progress, false);
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

/// One batch of reviews and one page of one sweep, so that neither holds up the other.
async fn round(hub: &Hub, progress: &mut Progress) -> Result<(), Failure> {
    if progress.rounds == 0 {
        hub.cluster.catch_up().await?;
    }
    progress.rounds += 1;
    let next_routine = start_due_sweeps(hub).await?;
    let now = Timestamp::now();
    let (due, mut sweeps) =
        hub.store.read(move |view| Ok((view.due_reviews(now, BATCH)?, view.sweeps()?))).await?;
    // A plan that met a changed record leaves its review due, and nothing would wake us for that.
    let had_reviews = !due.items.is_empty();
    progress.reviewed += due.items.len() as u64;
    place_all(hub, due.items, false, progress).await?;

    progress.sweeps = sweeps.iter().map(|sweep| sweep.scope.clone()).collect();
    progress.routine_rests_until = progress.routine_rests_until.min(now + ROUTINE_REST);
    let is_resting = |sweep: &mut Sweep| {
        sweep.scope == SweepScope::Routine && now < progress.routine_rests_until
    };
    let rest_ends = sweeps.extract_if(.., is_resting).last().map(|_| progress.routine_rests_until);
    if let Some(sweep) = sweeps.get(progress.rounds % sweeps.len().max(1)) {
        sweep_page(hub, sweep.clone(), progress).await?;
    }
    let more_now = (had_reviews || !sweeps.is_empty()).then_some(now);
    progress.next_round =
        [due.next, more_now, rest_ends, Some(next_routine)].into_iter().flatten().min();
    Ok(())
}

/// Sweeps when the default policy differs from the one last planned for, and when the period is up.
async fn start_due_sweeps(hub: &Hub) -> Result<Timestamp, Failure> {
    let Federation { settings, now, .. } = hub.federation();
    let defaults = &settings.replication;
    let policy = (
        defaults.default_replicas,
        defaults.default_max_size.0,
        settings.harvest.max_document_size.0,
    );
    let marks =
        hub.store.read(|view| Ok((view.mark(POLICY_MARK)?, view.mark::<Timestamp>(ROUTINE_MARK)?)));
    let (planned_for, last_routine) = marks.await?;
    if planned_for != Some(policy) {
        hub.commit(Command::new(Op::StartSweep(SweepScope::All))).await?;
        hub.commit(Command::new(Op::mark(POLICY_MARK, &policy))).await?;
    }
    match last_routine.map(|last| last + defaults.sweep_period.0) {
        // A sweep that is dated ahead came from a wrong clock.
        Some(next) if now < next && !lies_ahead(next - defaults.sweep_period.0, now) => {
            return Ok(next);
        }
        Some(_) => hub.commit(Command::new(Op::StartSweep(SweepScope::Routine))).await?,
        None => {}
    }
    hub.commit(Command::new(Op::mark(ROUTINE_MARK, &now))).await?;
    Ok(now + defaults.sweep_period.0)
}

async fn sweep_page(
    hub: &Hub,
    Sweep { scope, cursor, .. }: Sweep,
    progress: &mut Progress,
) -> Result<(), Failure> {
    let page = hub.store.read({
        let scope = scope.clone();
        move |view| view.records_in(&scope, &cursor, BATCH)
    });
    let page = page.await?;
    progress.swept += page.records.len() as u64;
    place_all(hub, page.records, true, progress).await?;
    if scope == SweepScope::Routine {
        progress.routine_rests_until = Timestamp::now() + ROUTINE_REST;
    }
    hub.commit(Command::new(Op::Swept { scope, cursor: page.cursor })).await
}

async fn place_all(
    hub: &Hub,
    records: Vec<Record>,
    is_sweep: bool,
    progress: &mut Progress,
) -> Result<(), Failure> {
    let mut federation = hub.federation();
    let mut orders = Vec::new();
    for record in records {
        let placement = plan(&record, &federation).placement;
        placement.reserve_in(&mut federation, record.meta.size);
        let (queued, pid) = (placement.queue.len() as u64, &record.meta.pid);
        let change = Change::Place { placement, revision: record.revision };
        if decide(pid, Some(&record), change.clone(), &federation)
            .is_ok_and(|decision| decision.record.is_some())
        {
            orders.push((ChangeRequest::new(pid.clone(), change), queued));
        }
        tokio::task::coop::consume_budget().await;
    }
    let send = |(order, queued): (ChangeRequest, u64)| async move {
        let review = ChangeRequest::new(order.pid.clone(), Change::Review);
        match hub.change(order).await {
            // A review stays due by itself; a sweep would pass on and forget.
            Err(Failure::Denied(Denial::Outdated)) if is_sweep => {
                hub.change(review).await.map(|()| 0)
            }
            Err(Failure::Denied(_)) => Ok(0),
            other => other.map(|()| queued),
        }
    };
    progress.copies_queued +=
        join_all(orders.into_iter().map(send)).await.into_iter().sum::<Result<u64, _>>()?;
    Ok(())
}
