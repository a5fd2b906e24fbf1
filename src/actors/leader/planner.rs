//! The planner chooses targets for the objects that are due for review, and works through sweeps.
//!
//! One planner serves the whole cluster, and it does one round at a time. Otherwise two plans could
//! both count on the same free space, and a sweep could overtake a plan that was made on older facts.

use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;

use crate::actors::federation::FederationReader;
use crate::actors::pid::client::PidClient;
use crate::actors::runtime::rounds::{RoundEnded, Rounds};
use crate::actors::runtime::supervision::Context;
use crate::cluster::{Cluster, Failure};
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

const RECORDS_PER_BATCH: usize = 256;
/// The rest between pages of the routine sweep, which thus covers a million objects in a quarter of an hour.
const ROUTINE_SWEEP_REST: Duration = Duration::from_millis(200);

#[derive(Default, Serialize)]
struct PlannerProgress {
    reviewed: u64,
    swept: u64,
    copies_queued: u64,
    sweeps: Vec<SweepScope>,
    next_round: Option<Timestamp>,
}

/// Why the planner looks at a record.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Review,
    Sweep,
}

pub struct Planner {
    cluster: Cluster,
    federation: FederationReader,
    pids: PidClient,
    progress: PlannerProgress,
    rounds: usize,
    routine_sweep_rests_until: Timestamp,
}

impl Rounds for Planner {
    const WORK: &str = "planning";
    const MIN_PAUSE: Duration = Duration::ZERO;

    /// One batch of reviews and one page of one sweep, so that neither kind of work holds up the other.
    async fn round(&mut self) -> Result<Duration, Failure> {
        if self.rounds == 0 {
            // A new leader may not yet have applied all that the last one committed.
            self.cluster.catch_up().await?;
        }
        self.rounds += 1;
        let next_routine_sweep = self.start_due_sweeps().await?;

        let now = Timestamp::now();
        let reading = self
            .cluster
            .store()
            .read(move |view| Ok((view.due_reviews(now, RECORDS_PER_BATCH)?, view.sweeps()?)));
        let (reviews, sweeps) = reading.await?;
        let had_reviews = !reviews.items.is_empty();
        self.progress.reviewed += reviews.items.len() as u64;
        self.place_all(reviews.items, Occasion::Review).await?;
        let next_page = self.advance_one_sweep(sweeps, now).await?;

        // A plan that met a changed record leaves its review due, and nothing would wake us for that.
        let next_review = if had_reviews { Some(now) } else { reviews.next };
        let next_round =
            next_review.into_iter().chain(next_page).fold(next_routine_sweep, Timestamp::min);
        self.progress.next_round = Some(next_round);
        Ok(time_until(next_round))
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

/// Timestamps are whole milliseconds, and the time must have come when the next round looks.
fn time_until(time: Timestamp) -> Duration {
    let now = Timestamp::now();
    if time > now { time.since(now) + Duration::from_millis(1) } else { Duration::ZERO }
}

impl Planner {
    pub fn new(
        cluster: Cluster,
        federation: FederationReader,
        pids: PidClient,
        me: &mut Context<RoundEnded<Self>>,
    ) -> Self {
        me.wake_on(cluster.store().subscribe(Topic::Planning));
        me.wake_on(cluster.store().subscribe(Topic::Registry));
        Self {
            cluster,
            federation,
            pids,
            progress: PlannerProgress::default(),
            rounds: 0,
            routine_sweep_rests_until: Timestamp::default(),
        }
    }

    async fn commit(&self, op: Op) -> Result<(), Failure> {
        self.cluster.commit(Command::new(op)).await
    }

    /// Starts a sweep if the default policy is not the one that was last planned for, and the routine
    /// sweep if its period is up. Gives the time of the next routine sweep.
    async fn start_due_sweeps(&self) -> Result<Timestamp, Failure> {
        let Federation { settings, now, .. } = self.federation.read();
        // This tuple is stored, so its parts keep their types and their order.
        let policy = (
            settings.replication.default_replicas,
            settings.replication.default_max_size.0,
            settings.harvest.max_document_size.0,
        );
        let marks = self
            .cluster
            .store()
            .read(|view| Ok((view.mark(POLICY_MARK)?, view.mark::<Timestamp>(ROUTINE_MARK)?)));
        let (planned_policy, last_routine_sweep) = marks.await?;
        if planned_policy != Some(policy) {
            self.commit(Op::StartSweep(SweepScope::All)).await?;
            self.commit(Op::mark(POLICY_MARK, &policy)).await?;
        }

        let period = settings.replication.sweep_period.0;
        if let Some(last) = last_routine_sweep {
            // A date that lies ahead came from a wrong clock, and must not put the sweep off.
            if now < last + period && !lies_ahead(last, now) {
                return Ok(last + period);
            }
            self.commit(Op::StartSweep(SweepScope::Routine)).await?;
        }
        self.commit(Op::mark(ROUTINE_MARK, &now)).await?;
        Ok(now + period)
    }

    /// Does the next page of one of the sweeps, which take turns. Says when another page is due.
    async fn advance_one_sweep(
        &mut self,
        mut sweeps: Vec<Sweep>,
        now: Timestamp,
    ) -> Result<Option<Timestamp>, Failure> {
        self.progress.sweeps = sweeps.iter().map(|sweep| sweep.scope.clone()).collect();
        if sweeps.is_empty() {
            return Ok(None);
        }
        // The clock may have been set back since the rest began.
        let rests_until = self.routine_sweep_rests_until.min(now + ROUTINE_SWEEP_REST);
        self.routine_sweep_rests_until = rests_until;
        if now < rests_until {
            sweeps.retain(|sweep| sweep.scope != SweepScope::Routine);
        }
        if sweeps.is_empty() {
            return Ok(Some(rests_until));
        }
        let turn = self.rounds % sweeps.len();
        self.sweep_page(sweeps.swap_remove(turn)).await?;
        Ok(Some(now))
    }

    async fn sweep_page(&mut self, sweep: Sweep) -> Result<(), Failure> {
        let scope = sweep.scope.clone();
        let reading = self
            .cluster
            .store()
            .read(move |view| view.records_in(&sweep.scope, &sweep.cursor, RECORDS_PER_BATCH));
        let page = reading.await?;
        self.progress.swept += page.records.len() as u64;
        self.place_all(page.records, Occasion::Sweep).await?;
        if scope == SweepScope::Routine {
            self.routine_sweep_rests_until = Timestamp::now() + ROUTINE_SWEEP_REST;
        }
        self.commit(Op::Swept { scope, cursor: page.cursor }).await
    }

    /// Plans each record in turn, and then sends all the plans to their pid actors at once.
    async fn place_all(&mut self, records: Vec<Record>, occasion: Occasion) -> Result<(), Failure> {
        let mut federation = self.federation.read();
        let mut sending = Vec::new();
        for record in records {
            let pid = &record.meta.pid;
            let placement = plan(&record, &federation).placement;
            placement.reserve_in(&mut federation, record.meta.size);
            let copies = placement.queue.len() as u64;
            let change = Change::Place { placement, revision: record.revision };
            // Most records of a sweep need no change, and those are spared the trip to their actors.
            let decision = decide(pid, Some(&record), change.clone(), &federation);
            if decision.is_ok_and(|decision| decision.record.is_some()) {
                sending.push(self.send_plan(
                    ChangeRequest::new(pid.clone(), change),
                    copies,
                    occasion,
                ));
            }
            tokio::task::coop::consume_budget().await;
        }
        let copies_queued = join_all(sending).await.into_iter().sum::<Result<u64, Failure>>()?;
        self.progress.copies_queued += copies_queued;
        Ok(())
    }

    /// Gives the number of copies that were queued, which is `copies` unless the plan was refused.
    async fn send_plan(
        &self,
        plan: ChangeRequest,
        copies: u64,
        occasion: Occasion,
    ) -> Result<u64, Failure> {
        let pid = plan.pid.clone();
        match self.pids.change(plan).await {
            Ok(()) => Ok(copies),
            // The record has changed since it was read. A review then stays due by itself, but a sweep
            // moves on and would forget the record.
            Err(Failure::Denied(Denial::Outdated)) if occasion == Occasion::Sweep => {
                self.pids.change(ChangeRequest::new(pid, Change::Review)).await?;
                Ok(0)
            }
            Err(Failure::Denied(_)) => Ok(0),
            Err(other) => Err(other),
        }
    }
}
