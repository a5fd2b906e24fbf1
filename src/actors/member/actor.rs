//! One actor per Member Node, in the whole cluster. It pulls that node's due tasks as it has room,
//! by priority, and watches the node's health.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::harvester::Harvester;
use super::in_flight::InFlightJobs;
use super::jobs::{JobEnd, JobReport};
use super::node_handle::NodeHandle;
use crate::actors::runtime::last_error::LastError;
use crate::actors::runtime::mailboxes::MemberCall;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::cluster::Failure;
use crate::model::command::Op;
use crate::model::counters::Counter;
use crate::model::harvest::HarvestState;
use crate::model::registry::Member;
use crate::model::reports::actors::Kind;
use crate::model::rpc::Reread;
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::rules::nodes::health::{Observed, RecentChecks, next_change};
use crate::rules::work::{Turns, job_window};
use crate::store::Topic;
use crate::types::{NodeId, Timestamp};

/// A task that outlives its job waits this long, so that no fault can become a tight loop.
const REPEAT_DELAY: Duration = Duration::from_millis(200);
/// A lane that is nearly full is refilled at most this often, so that each look at its queue finds several tasks.
const MIN_PULL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_REREADS: usize = 256;

pub enum MemberMessage {
    Call(MemberCall),
    RereadEnded,
    JobEnded(Task, JobReport),
    PingEnded,
    HealthRecorded(Result<(), Failure>),
    /// Whether other hosts failed to reach the node too.
    SecondOpinion(bool),
}

type Me = Context<MemberMessage>;

#[derive(Serialize)]
struct ObservedState<'a> {
    node: &'a NodeId,
    epoch: u64,
    jobs: usize,
    checks_ordered: usize,
    connections: u32,
    breaker: &'static str,
    done: &'a BTreeMap<Lane, u64>,
    last_error: Option<String>,
}

#[derive(Default)]
enum SecondOpinion {
    #[default]
    Unasked,
    Awaited,
    Received {
        at: Instant,
        is_outage_confirmed: bool,
    },
}

pub struct MemberActor {
    handle: Arc<NodeHandle>,
    /// Its strong count is one more than the number of this host's nodes that have jobs under way.
    busy_nodes: Weak<()>,
    in_flight: InFlightJobs,
    /// Counts this node among the busy ones.
    busy: Option<Arc<()>>,
    last_pulled: BTreeMap<Lane, Instant>,
    just_ended: Vec<Task>,
    turns: Turns,
    /// Of the last copy requested, so that one source's backlog holds up no other.
    last_source: Option<NodeId>,
    rereads: usize,
    recent_checks: RecentChecks,
    last_ping: Option<Instant>,
    is_pinging: bool,
    is_recording_health: bool,
    second_opinion: SecondOpinion,
    done: BTreeMap<Lane, u64>,
    /// It clears when a job succeeds.
    last_job_error: Option<String>,
    own_error: LastError,
}

impl MemberActor {
    pub fn new(handle: Arc<NodeHandle>, busy_nodes: Weak<()>, me: &mut Me) -> Self {
        let node = &handle.fence.node;
        for topic in [
            Topic::Tasks(node.clone()),
            Topic::Harvest(node.clone()),
            Topic::Registry,
            Topic::SourceFreed,
        ] {
            me.wake_on(handle.store().subscribe(topic));
        }
        me.wake_on(handle.gate.breaker_changes());
        Self {
            handle,
            busy_nodes,
            in_flight: InFlightJobs::default(),
            busy: None,
            last_pulled: BTreeMap::new(),
            just_ended: Vec::new(),
            turns: Turns::default(),
            last_source: None,
            rereads: 0,
            recent_checks: RecentChecks::default(),
            last_ping: None,
            is_pinging: false,
            is_recording_health: false,
            second_opinion: SecondOpinion::Unasked,
            done: BTreeMap::new(),
            last_job_error: None,
            own_error: LastError::default(),
        }
    }

    /// A node's failure to answer about one object is logged by its job, at debug level, since it may
    /// recur for millions of objects and is on record with each. A failure on our side is logged here.
    fn note_job_end(&mut self, end: JobEnd) {
        match end {
            JobEnd::Succeeded => {
                self.last_job_error = None;
                self.own_error.succeeded();
            }
            JobEnd::Postponed => {}
            JobEnd::FailedAtNode(error) => self.last_job_error = Some(error),
            JobEnd::FailedHere(pid, failure) => {
                self.last_job_error = Some(format!("{pid}: {failure}"));
                self.own_error.failed("a job", failure.level(), failure);
            }
        }
    }

    fn watch_health(&mut self, me: &mut Me, member: &Member, federation: &Federation) {
        let breaker = self.handle.gate.breaker();
        let interval = breaker.ping_interval(federation.settings.members.ping_period.0);
        match self.last_ping.and_then(|last| interval.checked_sub(last.elapsed())) {
            Some(wait) => me.wake_in(wait),
            None if self.is_pinging => {}
            None => {
                let client = self.handle.client(member, federation);
                let handle = self.handle.clone();
                self.is_pinging = true;
                // The breaker takes note of how it ends.
                me.spawn(async move {
                    if let Ok(Some(time)) = client.ping().await {
                        handle.cluster.clock().hear_node(&handle.fence.node, time);
                    }
                    MemberMessage::PingEnded
                });
            }
        }
        let is_unreachable = breaker.is_open() && member.down.is_some();
        let is_outage_confirmed = self.seek_second_opinion(me, is_unreachable, federation);
        let certificate = self.handle.transport.certificate_expires();
        let failing = federation.counters.get(&Counter::FailingFetches(member.node.id.clone()));
        let harvests = self.handle.store().cached().harvests;
        let last_full = harvests.get(&member.node.id).and_then(HarvestState::last_complete);
        // Read after `last_full`, so that the run's fetches are in the count.
        let fetches = self.handle.store().cached().counters.tasks(&member.node.id, Lane::Fetch);
        let compared_as_of = last_full.filter(|_| fetches <= failing);
        let observed = Observed {
            breaker: &breaker,
            has_pinged: self.last_ping.is_some(),
            checks: &self.recent_checks,
            certificate,
            compared_as_of,
            is_outage_confirmed,
        };
        if let Some(change) =
            next_change(member, &observed, &federation.settings, federation.earliest())
                .filter(|_| !self.is_recording_health)
        {
            tracing::info!(node = %member.node.id, news = change.describe(), "a node's health changed");
            let (handle, id) = (self.handle.clone(), member.node.id.clone());
            self.is_recording_health = true;
            me.spawn(async move {
                let outcome = handle.commit(Op::ChangeNode { id, change }).await;
                tokio::time::sleep(REPEAT_DELAY).await;
                MemberMessage::HealthRecorded(outcome)
            });
        }
    }

    /// Asks the other hosts once in each ping period of an outage. True while their last word confirms it.
    fn seek_second_opinion(
        &mut self,
        me: &mut Me,
        is_unreachable: bool,
        federation: &Federation,
    ) -> bool {
        if !is_unreachable {
            if !matches!(self.second_opinion, SecondOpinion::Awaited) {
                self.second_opinion = SecondOpinion::Unasked;
            }
            return false;
        }
        if self.handle.cluster.other_voters().is_empty() {
            return true;
        }
        match self.second_opinion {
            SecondOpinion::Awaited => false,
            SecondOpinion::Received { at, is_outage_confirmed }
                if at.elapsed() < federation.settings.members.ping_period.0 =>
            {
                is_outage_confirmed
            }
            _ => {
                let handle = self.handle.clone();
                self.second_opinion = SecondOpinion::Awaited;
                me.spawn(
                    async move { MemberMessage::SecondOpinion(handle.confirm_outage().await) },
                );
                false
            }
        }
    }

    /// How many more jobs the lanes may start: together, and each.
    fn free_slots(
        &mut self,
        me: &mut Me,
        member: &Member,
        federation: &Federation,
    ) -> (usize, Vec<(Lane, usize)>) {
        let (limits, node) = (member.limits(&federation.settings.members), &member.node.id);
        let others =
            self.busy_nodes.strong_count().saturating_sub(1 + usize::from(self.busy.is_some()));
        let window = job_window(limits, others + 1);
        let is_cut_off = self.handle.gate.breaker().is_open();
        let shared = window.saturating_sub(self.in_flight.running_in(|lane| !lane.is_reserved()));
        let mut lanes = Vec::new();
        for &lane in Lane::ALL {
            let has_work = federation.counters.tasks(node, lane) > 0
                || (lane == Lane::Audit && self.in_flight.ordered() > 0);
            if !has_work
                || !lane.is_open(member, &federation.settings)
                || (is_cut_off && lane != Lane::Deadline)
            {
                continue;
            }
            let (limit, requested) = match lane {
                Lane::Request => (
                    federation.settings.replication.max_per_target.get() as usize,
                    federation.counters.get(&Counter::Inbound(node.clone())) as usize,
                ),
                // These can be slow by nature, and must leave room for the rest.
                Lane::Audit | Lane::Brief => (window / 2, 0),
                _ => (window, 0),
            };
            let own = limit.saturating_sub(requested + self.in_flight.running_in(|it| it == lane));
            let room = if lane.is_reserved() { own } else { own.min(shared) };
            let rest = self
                .last_pulled
                .get(&lane)
                .and_then(|at| MIN_PULL_INTERVAL.checked_sub(at.elapsed()));
            match rest.filter(|_| room < limit.min(window) / 4) {
                _ if room == 0 => {}
                Some(rest) => me.wake_in(rest),
                None => lanes.push((lane, room)),
            }
        }
        self.last_pulled.extend(lanes.iter().map(|(lane, _)| (*lane, Instant::now())));
        (shared, lanes)
    }

    /// Each lane's due tasks, after its room.
    async fn due(
        &self,
        me: &mut Me,
        lanes: Vec<(Lane, usize)>,
        federation: &Federation,
    ) -> anyhow::Result<BTreeMap<Lane, (usize, VecDeque<Task>)>> {
        let node = &self.handle.fence.node;
        let is_unused = federation.counters.get(&Counter::Inbound(node.clone())) == 0
            && self.in_flight.running_in(|lane| lane == Lane::Request) == 0;
        let found = self.handle.store().look_up(|view| {
            let source_quota = |source: &NodeId| {
                let requested = federation.counters.get(&Counter::Outbound(source.clone()));
                let room = u64::from(federation.settings.replication.max_per_source.get())
                    .saturating_sub(requested);
                room.max(is_unused.into()) as usize
            };
            let in_lane = |(lane, room): (Lane, usize)| {
                let is_free = |pid: &str| !self.in_flight.has_job(pid);
                let (bounds, turn) = ((federation.now, room), self.last_source.as_ref());
                Ok((lane, room, view.due_tasks((node, lane), bounds, turn, source_quota, is_free)?))
            };
            lanes.into_iter().map(in_lane).collect::<crate::store::Result<Vec<_>>>()
        });
        let found = found.await?;
        found
            .iter()
            .filter_map(|(.., due)| due.next)
            .min()
            .into_iter()
            .for_each(|next| me.wake_at(next));
        Ok(found.into_iter().map(|(lane, room, due)| (lane, (room, due.items.into()))).collect())
    }

    async fn pull(
        &mut self,
        me: &mut Me,
        member: &Member,
        federation: &Federation,
    ) -> anyhow::Result<()> {
        let (mut shared, lanes) = self.free_slots(me, member, federation);
        if lanes.is_empty() {
            return Ok(());
        }
        let mut due = self.due(me, lanes, federation).await?;
        let just_ended = std::mem::take(&mut self.just_ended);
        loop {
            due.retain(|lane, (room, tasks)| {
                let has_more =
                    !tasks.is_empty() || (*lane == Lane::Audit && self.in_flight.ordered() > 0);
                has_more && *room > 0 && (shared > 0 || lane.is_reserved())
            });
            let Some(lane) = self.turns.next(due.keys().copied()) else { return Ok(()) };
            let (room, tasks) = due.entry(lane).or_default();
            *room -= 1;
            let routine = |pid| Task {
                node: member.node.id.clone(),
                lane,
                source: None,
                due: federation.now,
                pid,
            };
            let next = tasks.pop_front().or_else(|| self.in_flight.next_ordered().map(routine));
            if let Some(task) = next.filter(|task| self.in_flight.begin(&task.pid, lane)) {
                shared -= usize::from(!lane.is_reserved());
                if self.busy.is_none() {
                    self.busy = self.busy_nodes.upgrade();
                }
                self.last_source = task.source.clone().or(self.last_source.take());
                self.start(me, just_ended.contains(&task), task);
            }
        }
    }

    fn start(&self, me: &mut Me, is_repeat: bool, task: Task) {
        let handle = self.handle.clone();
        me.spawn(async move {
            if is_repeat {
                tokio::time::sleep(REPEAT_DELAY).await;
            }
            let report = handle.work_on(&task).await;
            MemberMessage::JobEnded(task, report)
        });
    }
}

impl Actor for MemberActor {
    type Message = MemberMessage;

    async fn wake(&mut self, me: &mut Me) -> anyhow::Result<()> {
        let name = format!("harvester/{}", self.handle.fence.node);
        if !me.has_child(&name) {
            let handle = self.handle.clone();
            me.supervise(name, Kind::Harvester, move |context| {
                Harvester::new(handle.clone(), context)
            })
            .await?;
        }
        let federation = self.handle.federation.read();
        let Some(member) =
            federation.member(&self.handle.fence.node).filter(|member| !member.paused)
        else {
            return Ok(());
        };
        self.watch_health(me, member, &federation);
        self.pull(me, member, &federation).await
    }

    async fn handle(&mut self, me: &mut Me, message: MemberMessage) -> anyhow::Result<()> {
        match message {
            MemberMessage::Call(MemberCall::Reread(call)) if self.rereads >= MAX_REREADS => {
                call.reply(None)
            }
            MemberMessage::Call(MemberCall::Reread(call)) => {
                let handle = self.handle.clone();
                self.rereads += 1;
                let rereading = call.answer(|Reread { pid, .. }| async move {
                    let outcome = handle.reread(pid).await;
                    Some(outcome.map(|()| handle.store().applied_index()))
                });
                me.spawn(async {
                    rereading.await;
                    MemberMessage::RereadEnded
                });
            }
            MemberMessage::RereadEnded => self.rereads -= 1,
            MemberMessage::Call(MemberCall::AuditCopies(mut call)) => {
                let held_rows = self.in_flight.order(std::mem::take(&mut call.message.checks));
                call.reply(Some(held_rows));
                me.wake_soon();
            }
            MemberMessage::JobEnded(task, report) => {
                self.in_flight.end(&task.pid);
                self.busy.take_if(|_| self.in_flight.running_in(|_| true) == 0);
                *self.done.entry(task.lane).or_default() += 1;
                self.just_ended.push(task);
                report
                    .check_passed
                    .inspect(|passed| self.recent_checks.note(*passed, Timestamp::now()));
                self.note_job_end(report.end);
                me.wake_soon();
            }
            MemberMessage::PingEnded => {
                (self.last_ping, self.is_pinging) = (Some(Instant::now()), false);
                me.wake_soon();
            }
            MemberMessage::SecondOpinion(is_outage_confirmed) => {
                self.second_opinion =
                    SecondOpinion::Received { at: Instant::now(), is_outage_confirmed };
                me.wake_soon();
            }
            MemberMessage::HealthRecorded(outcome) => {
                self.own_error.note("recording the node's health", outcome);
                self.is_recording_health = false;
                me.wake_soon();
            }
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let breaker = self.handle.gate.breaker();
        ObservedState {
            node: &self.handle.fence.node,
            epoch: self.handle.fence.epoch,
            jobs: self.in_flight.running_in(|_| true),
            checks_ordered: self.in_flight.ordered(),
            connections: self.handle.gate.connections_in_use(),
            breaker: if breaker.is_open() { "open" } else { "closed" },
            done: &self.done,
            last_error: self.last_job_error.clone().or(breaker.last_error),
        }
    }
}
