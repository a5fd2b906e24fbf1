//! This part of a member actor pulls the node's due tasks from the store, and starts a job for each.
//!
//! A node may have only so many jobs under way, which is its *window*, and each job takes one
//! *slot* of it. Most lanes share the window, and take turns by weight. A reserved lane has a
//! window of its own.
//!
//! Pulling a task does not remove it from the store. It stays due until its job's outcome is
//! recorded, so a crash loses no task.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::in_flight::InFlightJobs;
use super::message::{MemberContext, MemberMessage, REPEAT_DELAY};
use super::node_handle::NodeHandle;
use crate::model::counters::Counter;
use crate::model::registry::Member;
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::rules::work::{Turns, job_window};
use crate::store::{self, TaskQuery, View};
use crate::types::NodeId;

/// A lane with few free slots is pulled from at most this often, so that each read of its queue finds
/// several tasks to start.
const MIN_PULL_INTERVAL: Duration = Duration::from_millis(50);

/// How many more jobs may start.
struct FreeSlots {
    /// In all the lanes that are not reserved, together.
    shared: usize,
    /// In each lane that is to be pulled from.
    by_lane: Vec<(Lane, usize)>,
}

/// What one lane has to offer during a pull.
#[derive(Default)]
struct ReadyLane {
    free_slots: usize,
    tasks: VecDeque<Task>,
}

pub struct Dispatcher {
    handle: Arc<NodeHandle>,
    /// The supervisor holds one strong reference, and so does each of this host's nodes that has jobs
    /// under way. The strong count thus tells how many nodes share the host.
    busy_nodes: Weak<()>,
    pub in_flight: InFlightJobs,
    /// This node's strong reference to `busy_nodes`, while it has jobs under way.
    busy: Option<Arc<()>>,
    last_pulled: BTreeMap<Lane, Instant>,
    /// The tasks whose jobs have ended since the last pull. One that is pulled again starts after a
    /// delay.
    just_ended: Vec<Task>,
    turns: Turns,
    /// The source of the last replica that was requested. The next pull begins with the source after
    /// it, so that one source's backlog holds up no other.
    last_source: Option<NodeId>,
}

impl Dispatcher {
    pub fn new(handle: Arc<NodeHandle>, busy_nodes: Weak<()>) -> Self {
        Self {
            handle,
            busy_nodes,
            in_flight: InFlightJobs::default(),
            busy: None,
            last_pulled: BTreeMap::new(),
            just_ended: Vec::new(),
            turns: Turns::default(),
            last_source: None,
        }
    }

    /// Starts jobs for as many due tasks as there are free slots.
    pub async fn pull(
        &mut self,
        me: &mut MemberContext,
        member: &Member,
        federation: &Federation,
    ) -> anyhow::Result<()> {
        let FreeSlots { mut shared, by_lane } = self.free_slots(me, member, federation);
        if by_lane.is_empty() {
            return Ok(());
        }
        let mut ready_lanes = self.read_due_tasks(me, by_lane, federation).await?;
        let just_ended = std::mem::take(&mut self.just_ended);
        loop {
            ready_lanes.retain(|lane, ready| {
                let has_work = !ready.tasks.is_empty() || self.has_ordered_checks(*lane);
                let has_slot = ready.free_slots > 0 && (shared > 0 || lane.is_reserved());
                has_work && has_slot
            });
            let Some(lane) = self.turns.next(ready_lanes.keys().copied()) else { return Ok(()) };
            let ready = ready_lanes.entry(lane).or_default();
            // A turn uses up a slot even if it starts no job, so the loop always ends.
            ready.free_slots -= 1;
            let next = ready.tasks.pop_front().or_else(|| {
                let pid = self.in_flight.next_ordered()?;
                let node = member.node.id.clone();
                Some(Task { node, lane, source: None, due: federation.now, pid })
            });
            let Some(task) = next else { continue };
            if !self.in_flight.begin(&task.pid, lane) {
                continue;
            }
            if !lane.is_reserved() {
                shared -= 1;
            }
            self.start_job(me, task, &just_ended);
        }
    }

    pub fn job_ended(&mut self, task: Task) {
        self.in_flight.end(&task.pid);
        if self.in_flight.running() == 0 {
            self.busy = None;
        }
        self.just_ended.push(task);
    }

    /// Whether routine checks wait for this lane. They are held in memory, and are not among its
    /// tasks in the store.
    fn has_ordered_checks(&self, lane: Lane) -> bool {
        lane == Lane::Audit && self.in_flight.ordered() > 0
    }

    /// Chooses the lanes to pull from, and counts their free slots. For a lane that was pulled from
    /// too recently, it sets the actor's timer instead.
    fn free_slots(
        &mut self,
        me: &mut MemberContext,
        member: &Member,
        federation: &Federation,
    ) -> FreeSlots {
        let node = &member.node.id;
        let limits = member.limits(&federation.settings.members);
        let window = job_window(limits, self.other_busy_nodes() + 1);
        let is_cut_off = self.handle.gate.breaker().is_open();
        let shared = window.saturating_sub(self.in_flight.running_in(|lane| !lane.is_reserved()));
        let mut by_lane = Vec::new();
        for &lane in Lane::ALL {
            let has_work =
                federation.counters.tasks(node, lane) > 0 || self.has_ordered_checks(lane);
            // A request's deadline must be settled even while the node is down.
            let waits_for_node = is_cut_off && lane != Lane::Deadline;
            if !has_work || !lane.is_open(member, &federation.settings) || waits_for_node {
                continue;
            }

            let limit = max_jobs(lane, window, federation);
            let mut taken = self.in_flight.running_in(|it| it == lane);
            if lane == Lane::Request {
                // A replica that has been requested counts against the limit after its job has ended.
                taken += federation.counters.get(&Counter::Inbound(node.clone())) as usize;
            }
            let mut free = limit.saturating_sub(taken);
            if !lane.is_reserved() {
                free = free.min(shared);
            }

            let last_pulled = self.last_pulled.get(&lane);
            let wait = last_pulled.and_then(|at| MIN_PULL_INTERVAL.checked_sub(at.elapsed()));
            let is_nearly_full = free < limit.min(window) / 4;
            match wait {
                _ if free == 0 => {}
                Some(wait) if is_nearly_full => me.wake_in(wait),
                _ => by_lane.push((lane, free)),
            }
        }
        for (lane, _) in &by_lane {
            self.last_pulled.insert(*lane, Instant::now());
        }
        FreeSlots { shared, by_lane }
    }

    fn other_busy_nodes(&self) -> usize {
        let supervisor_and_self = 1 + usize::from(self.busy.is_some());
        self.busy_nodes.strong_count().saturating_sub(supervisor_and_self)
    }

    /// Reads as many due tasks for each lane as it has free slots, and sets the actor's timer for the
    /// first task that is not yet due.
    async fn read_due_tasks(
        &self,
        me: &mut MemberContext,
        slots_by_lane: Vec<(Lane, usize)>,
        federation: &Federation,
    ) -> anyhow::Result<BTreeMap<Lane, ReadyLane>> {
        let node = &self.handle.fence.node;
        let is_idle_target = federation.counters.get(&Counter::Inbound(node.clone())) == 0
            && self.in_flight.running_in(|lane| lane == Lane::Request) == 0;
        let source_quota = |source: &NodeId| {
            let max_per_source = u64::from(federation.settings.replication.max_per_source.get());
            let requested = federation.counters.get(&Counter::Outbound(source.clone()));
            let quota = max_per_source.saturating_sub(requested) as usize;
            // A target that is receiving nothing may take one replica even from a source at its
            // limit.
            if is_idle_target { quota.max(1) } else { quota }
        };
        let is_free = |pid: &str| !self.in_flight.has_job(pid);

        let query = |view: &View<'_>| -> store::Result<_> {
            let mut ready_lanes = BTreeMap::new();
            let mut next_due = None;
            for (lane, free_slots) in slots_by_lane {
                let due = view.due_tasks_in_turn(
                    TaskQuery { node, lane, now: federation.now, limit: free_slots },
                    self.last_source.as_ref(),
                    source_quota,
                    is_free,
                )?;
                next_due = [next_due, due.next].into_iter().flatten().min();
                ready_lanes.insert(lane, ReadyLane { free_slots, tasks: due.items.into() });
            }
            Ok((ready_lanes, next_due))
        };
        let (ready_lanes, next_due) = self.handle.store().look_up(query).await?;
        if let Some(next_due) = next_due {
            me.wake_at(next_due);
        }
        Ok(ready_lanes)
    }

    fn start_job(&mut self, me: &mut MemberContext, task: Task, just_ended: &[Task]) {
        if self.busy.is_none() {
            self.busy = self.busy_nodes.upgrade();
        }
        if let Some(source) = &task.source {
            self.last_source = Some(source.clone());
        }
        let is_repeat = just_ended.contains(&task);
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

/// The most jobs that one lane may have under way.
fn max_jobs(lane: Lane, window: usize, federation: &Federation) -> usize {
    match lane {
        Lane::Request => federation.settings.replication.max_per_target.get() as usize,
        // These jobs can be slow by nature, and must leave slots for the other lanes.
        Lane::Audit | Lane::Brief => window / 2,
        _ => window,
    }
}
