//! Pulls a node's due tasks into jobs.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::in_flight::InFlightJobs;
use super::message::{Me, MemberMessage, REPEAT_DELAY};
use super::node_handle::NodeHandle;
use crate::model::counters::Counter;
use crate::model::registry::Member;
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::rules::work::{Turns, job_window};
use crate::types::NodeId;

/// A lane that is nearly full is refilled at most this often, so that each look at its queue finds several tasks.
const MIN_PULL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Dispatcher {
    handle: Arc<NodeHandle>,
    /// Its strong count is one more than the number of this host's nodes that have jobs under way.
    busy_nodes: Weak<()>,
    pub in_flight: InFlightJobs,
    /// Counts this node among the busy ones.
    busy: Option<Arc<()>>,
    last_pulled: BTreeMap<Lane, Instant>,
    just_ended: Vec<Task>,
    turns: Turns,
    /// Of the last copy requested, so that one source's backlog holds up no other.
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

    pub async fn pull(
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

    pub fn job_ended(&mut self, task: Task) {
        self.in_flight.end(&task.pid);
        self.busy.take_if(|_| self.in_flight.running_in(|_| true) == 0);
        self.just_ended.push(task);
    }
}
