//! This module derives the tasks that are due for an object from its record alone, and shares a node's
//! capacity among the lanes in which tasks wait.
//!
//! The store indexes a record's tasks in the same write as the record. There is thus no separate queue
//! that a crash could leave out of step.

use crate::model::record::{CopyState, DocumentState, ObjectCopy, Record, Stage};
use crate::model::registry::{Member, NodeLimits};
use crate::model::retry::Retry;
use crate::model::settings::Settings;
use crate::model::work::{Lane, Task};
use crate::types::{NodeId, Timestamp};

impl Lane {
    /// Whether the lane has job slots of its own, so that it never waits behind another lane's backlog.
    pub fn is_reserved(self) -> bool {
        matches!(self, Self::Synchronize | Self::Verify)
    }

    /// Whether the lane's work may go on at the node. An operator's pause of that kind of work
    /// closes it, and so may a restore that has not been reconciled.
    pub fn is_open(self, member: &Member, settings: &Settings) -> bool {
        match self {
            Self::Synchronize | Self::Fetch | Self::Document | Self::Complain => {
                !settings.harvest.paused
            }
            Self::Request | Self::Send | Self::Brief | Self::Delete => {
                !settings.replication.paused && member.unreconciled.is_none()
            }
            Self::Notify => member.unreconciled.is_none(),
            Self::Audit => !settings.audit.paused,
            Self::Deadline | Self::Verify => true,
        }
    }

    /// The lane's share of the turns at a busy node. No weight is zero, so no lane starves.
    pub fn weight(self) -> u32 {
        match self {
            Self::Synchronize => 64,
            Self::Deadline | Self::Verify | Self::Delete | Self::Brief => 16,
            Self::Notify | Self::Complain | Self::Send => 8,
            Self::Request => 4,
            Self::Document | Self::Fetch => 2,
            Self::Audit => 1,
        }
    }
}

/// The tasks that follow from a record, each only once.
pub fn tasks_of(record: &Record) -> Vec<Task> {
    let mut tasks = Vec::new();
    let mut add = |node: &NodeId, lane, source: Option<&NodeId>, due| {
        let task = Task {
            node: node.clone(),
            lane,
            source: source.cloned(),
            due,
            pid: record.meta.pid.clone(),
        };
        if !tasks.contains(&task) {
            tasks.push(task);
        }
    };
    for copy in &record.copies {
        let node = &copy.node;
        match &copy.state {
            CopyState::Queued { source, since } => add(node, Lane::Request, Some(source), *since),
            CopyState::Requested { source, deadline, stage } => {
                add(node, Lane::Deadline, None, *deadline);
                match stage {
                    Stage::Briefing => add(source, Lane::Brief, None, Timestamp::default()),
                    Stage::Briefed | Stage::Calling => add(node, Lane::Send, None, copy.added),
                    Stage::Sent => {}
                }
            }
            CopyState::Reported { deadline, .. } => add(node, Lane::Deadline, None, *deadline),
            CopyState::Deleting(retry) => add(node, Lane::Delete, None, retry.due),
            _ => {}
        }
        if let Some(check) = copy.check {
            let lane = if check.reason.is_routine() { Lane::Audit } else { Lane::Verify };
            add(node, lane, None, check.retry.due);
        }
        if let Some(notice) = copy.notice {
            add(node, Lane::Notify, None, notice.due);
        }
    }
    if let DocumentState::Wanted(retry) = record.document
        && let Some(source) = document_source(record, retry)
    {
        add(source, Lane::Document, None, retry.due);
    }
    tasks
}

/// The holder from which our own copy is fetched. Each failure moves on to the next good copy.
pub fn document_source(record: &Record, retry: Retry) -> Option<&NodeId> {
    let sources: Vec<&ObjectCopy> = record.copies.iter().filter(|it| it.may_be_source()).collect();
    sources.get(retry.failures as usize % sources.len().max(1)).map(|copy| &copy.node)
}

/// Takes turns among lanes by weight (stride scheduling).
#[derive(Debug, Default)]
pub struct Turns {
    /// Each lane's virtual time, which a turn advances in inverse proportion to the lane's weight.
    served: [u64; Lane::ALL.len()],
    /// The virtual time of the last turn.
    level: u64,
}

impl Turns {
    /// Which of the lanes that have work goes next.
    pub fn next(&mut self, ready: impl Iterator<Item = Lane>) -> Option<Lane> {
        // A lane that stood idle has not saved up turns.
        let position = |lane: Lane| self.served[lane as usize].max(self.level);
        let lane = ready.min_by_key(|lane| (position(*lane), *lane))?;
        self.level = position(lane);
        self.served[lane as usize] = self.level + u64::from(64 / lane.weight());
        Some(lane)
    }
}

/// This many jobs are enough to fill each commit. More only take memory and make each job wait longer.
const MAX_JOBS_PER_HOST: usize = 1024;

/// How many jobs one node may have under way. That is more than its connections, since each job also
/// waits for commits, but no more than its share among the host's busy nodes.
pub fn job_window(limits: NodeLimits, busy_nodes: usize) -> usize {
    let connections = limits.connections.get() as usize;
    let share = (MAX_JOBS_PER_HOST / busy_nodes.max(1)).max(connections);
    (connections * 16).min(share).min(limits.requests_per_second.get() as usize).clamp(2, 512)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::settings::count;

    #[test]
    fn busy_nodes_share_the_hosts_jobs_and_each_can_use_its_connections() {
        let limits = NodeLimits { connections: count(16), requests_per_second: count(1000) };
        assert_eq!(
            [0, 1, 8, 50, 500].map(|busy| job_window(limits, busy)),
            [256, 256, 128, 20, 16]
        );
        assert_eq!(job_window(NodeLimits { requests_per_second: count(5), ..limits }, 1), 5);
    }

    #[test]
    fn pressing_lanes_go_first_and_none_starves() {
        let mut turns = Turns::default();
        let busy = [Lane::Audit, Lane::Fetch, Lane::Verify];
        let order: Vec<Lane> = (0..190).filter_map(|_| turns.next(busy.into_iter())).collect();
        let served = busy.map(|lane| order.iter().filter(|it| **it == lane).count());
        assert_eq!((order[0], served), (Lane::Verify, [10, 20, 160]));
        assert_eq!(turns.next(Lane::ALL.iter().copied()), Some(Lane::Synchronize));
    }
}
