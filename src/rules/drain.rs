//! What losing a node would cost, and how far its drain has come.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::explain::verdicts;
use super::federation::Federation;
use super::need::{Basis, Need, successor, surviving};
use super::placement::plan;
use super::record::{CopyState, ObjectCopy, Record};
use super::registry::Drain;
use crate::types::{NodeId, Pid};

const MOST_LISTED: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DrainReport {
    pub objects: u64,
    pub bytes: u64,
    /// Objects that have no good copy anywhere else.
    pub only_copies: u64,
    /// Objects with copies still to be made, for which there is a node.
    pub to_copy: u64,
    pub bytes_to_copy: u64,
    pub unplaceable: u64,
    /// Originals that will keep the node as their authority.
    pub not_handed_over: u64,
    pub safe_to_switch_off: bool,
    /// The first thousand of the last two kinds.
    pub left_behind: Vec<LeftBehind>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LeftBehind {
    pub pid: Pid,
    pub only_copy: bool,
    pub reasons: Vec<String>,
}

pub struct Survey {
    node: NodeId,
    world: Federation,
    report: DrainReport,
}

impl Survey {
    /// Looks at the federation as if the node were draining. Without a `successor`, any set before stands.
    pub fn new(node: NodeId, successor: Option<NodeId>, mut world: Federation) -> Self {
        if let Some(member) = Arc::make_mut(&mut world.registry).members.get_mut(&node) {
            let drain = Arc::make_mut(member)
                .drain
                .get_or_insert(Drain { since: world.now, successor: None });
            drain.successor = successor.or(drain.successor.take());
        }
        Self { node, world, report: DrainReport::default() }
    }

    pub fn consider(&mut self, record: &Record) {
        let (world, report, size) = (&self.world, &mut self.report, record.meta.size);
        let is_held =
            |copy: &ObjectCopy| copy.is_good() || matches!(copy.state, CopyState::Doubted { .. });
        let holds_it = record.copy_on(&self.node).is_some_and(is_held);
        if record.deleted || !(holds_it || record.is_authority(&self.node)) {
            return;
        }
        let only_copy = holds_it && surviving(record, world).all(|copy| copy.node == self.node);
        (report.objects, report.bytes) = (report.objects + 1, report.bytes.saturating_add(size));
        report.only_copies += u64::from(only_copy);

        let (need, plan) = (Need::of(record, world), plan(record, world));
        let placement = &plan.placement;
        let is_stuck =
            (placement.waiting && placement.clear.is_none() && placement.verify_first.is_none())
                || (only_copy && need.basis == Basis::Forbidden);
        let heir = successor(record, world).filter(|_| record.is_authority(&self.node));
        let will_inherit = heir.is_some_and(|heir| {
            let has_it =
                record.copy_on(heir).is_some_and(|copy| copy.is_good() || copy.is_under_way());
            has_it || placement.queue.iter().any(|order| order.target == *heir)
        });
        let is_moving =
            need.under_way > 0 || !placement.queue.is_empty() || (placement.waiting && !is_stuck);
        if is_moving || will_inherit {
            (report.to_copy, report.bytes_to_copy) =
                (report.to_copy + 1, report.bytes_to_copy.saturating_add(size));
        }
        let keeps_authority = record.is_authority(&self.node) && !will_inherit;
        report.unplaceable += u64::from(is_stuck);
        report.not_handed_over += u64::from(keeps_authority);

        let has_successor =
            world.member(&self.node).and_then(|it| it.drain.as_ref()?.successor.as_ref());
        if (is_stuck || (keeps_authority && has_successor.is_some()))
            && report.left_behind.len() < MOST_LISTED
        {
            let relevant = verdicts(&plan, record)
                .into_iter()
                .filter(|it| !it.eligible && (is_stuck || Some(&it.node) == has_successor));
            let mut reasons: Vec<String> =
                relevant.map(|it| format!("{}: {}", it.node, it.reason)).collect();
            if need.basis == Basis::Forbidden {
                reasons = vec!["its replication policy allows no copies".into()];
            } else if reasons.is_empty() {
                reasons.push("every other node has a copy already".into());
            }
            report.left_behind.push(LeftBehind {
                pid: record.meta.pid.clone(),
                only_copy,
                reasons,
            });
        }
        placement.reserve_in(&mut self.world, size);
    }

    pub fn finish(self) -> DrainReport {
        let DrainReport { only_copies, to_copy, unplaceable, .. } = self.report;
        DrainReport { safe_to_switch_off: only_copies + to_copy + unplaceable == 0, ..self.report }
    }
}
