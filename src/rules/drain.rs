//! What losing a node would cost, and how far its drain has come.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::explain::verdicts;
use super::federation::Federation;
use super::need::{Basis, Need, successor, successor_without_copy};
use super::placement::{Plan, plan};
use super::record::{CopyState, ObjectCopy, Record};
use crate::types::{NodeId, Pid};

const MOST_LISTED: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DrainReport {
    pub objects: u64,
    pub bytes: u64,
    /// Objects that have no copy elsewhere on which we could rely now.
    pub only_copies: u64,
    /// Objects with copies still to be made, for which there is a node.
    pub to_copy: u64,
    pub bytes_to_copy: u64,
    pub unplaceable: u64,
    /// Originals that keep the node as their authority, as things stand.
    pub not_handed_over: u64,
    /// Those of them that the successor will take once it is able to.
    pub awaiting_successor: u64,
    pub replication_paused: bool,
    pub safe_to_switch_off: bool,
    /// The first thousand objects for which nothing more is under way, although something lacks.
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

/// Why a good copy cannot be counted on to outlive another, if it cannot.
fn weakness(copy: &ObjectCopy, world: &Federation) -> Option<&'static str> {
    if world.is_cn(&copy.node) {
        return None;
    }
    let Some(member) = world.member(&copy.node) else { return Some("its node is not registered") };
    let weaknesses = [
        (!member.is_up(), "its node is down"),
        (member.paused, "its node is paused"),
        (member.suspected.is_some(), "its node is suspected"),
        (member.drain.is_some(), "its node is draining"),
        (copy.failing_since().is_some(), "its checks are failing"),
        (copy.verified.is_none() || copy.verified < member.returned, "it has yet to be verified"),
    ];
    weaknesses.into_iter().find(|(holds, _)| *holds).map(|(_, weakness)| weakness)
}

impl Survey {
    /// Looks at the federation as if the node were draining.
    pub fn new(node: NodeId, successor: Option<NodeId>, mut world: Federation) -> Self {
        if let Some(member) = Arc::make_mut(&mut world.registry).members.get_mut(&node) {
            Arc::make_mut(member).begin_drain(successor, world.now);
        }
        let replication_paused = world.settings.replication.paused;
        Self { node, world, report: DrainReport { replication_paused, ..DrainReport::default() } }
    }

    fn copies_elsewhere<'a>(&self, record: &'a Record) -> impl Iterator<Item = &'a ObjectCopy> {
        record.copies.iter().filter(|copy| copy.is_good() && copy.node != self.node)
    }

    pub fn consider(&mut self, record: &Record) {
        let (world, size, is_original) =
            (&self.world, record.meta.size, record.is_authority(&self.node));
        let is_held =
            |copy: &ObjectCopy| copy.is_good() || matches!(copy.state, CopyState::Doubted { .. });
        let holds_it = record.copy_on(&self.node).is_some_and(is_held);
        if record.deleted || !(holds_it || is_original) {
            return;
        }
        let only_copy =
            holds_it && self.copies_elsewhere(record).all(|copy| weakness(copy, world).is_some());
        let (need, plan) = (Need::of(record, world), plan(record, world));
        let placement = &plan.placement;
        let is_making_room = placement.clear.is_some()
            || placement.verify_first.is_some()
            || record
                .copies
                .iter()
                .any(|copy| matches!(copy.state, CopyState::Deleting(_)) && placement.waiting);
        let is_stuck = (plan.lacks_targets && !is_making_room)
            || (only_copy && need.basis == Basis::Forbidden);
        let heir = successor(record, world).filter(|_| is_original);
        let will_inherit = heir.is_some_and(|heir| {
            successor_without_copy(record, world).is_none()
                || placement.queue.iter().any(|order| order.target == *heir)
        });
        let is_delayed =
            plan.ruled_out.iter().any(|(node, why)| Some(node) == heir && why.is_passing());
        let is_moving =
            need.under_way > 0 || !placement.queue.is_empty() || is_making_room || will_inherit;
        let keeps_authority = is_original && !will_inherit;

        let is_left = is_stuck
            || (only_copy && !is_moving)
            || (keeps_authority && self.named_successor().is_some());
        if is_left && self.report.left_behind.len() < MOST_LISTED {
            let reasons = self.reasons(record, &plan, need.basis, only_copy);
            self.report.left_behind.push(LeftBehind {
                pid: record.meta.pid.clone(),
                only_copy,
                reasons,
            });
        }
        let report = &mut self.report;
        (report.objects, report.bytes) = (report.objects + 1, report.bytes.saturating_add(size));
        report.only_copies += u64::from(only_copy);
        report.to_copy += u64::from(is_moving);
        report.bytes_to_copy =
            report.bytes_to_copy.saturating_add(if is_moving { size } else { 0 });
        report.unplaceable += u64::from(is_stuck);
        report.not_handed_over += u64::from(keeps_authority);
        report.awaiting_successor += u64::from(keeps_authority && is_delayed);
        placement.reserve_in(&mut self.world, size);
    }

    fn named_successor(&self) -> Option<&NodeId> {
        self.world.member(&self.node)?.drain.as_ref()?.successor.as_ref()
    }

    fn reasons(&self, record: &Record, plan: &Plan, basis: Basis, only_copy: bool) -> Vec<String> {
        let mut reasons = Vec::new();
        if only_copy {
            let weak = |copy: &ObjectCopy| {
                Some(format!(
                    "the copy on {} cannot be relied on: {}",
                    copy.node,
                    weakness(copy, &self.world)?
                ))
            };
            reasons.extend(self.copies_elsewhere(record).filter_map(weak));
            let is_silent =
                self.world.member(&self.node).is_some_and(|it| !it.is_up() || it.paused);
            reasons.extend(is_silent.then(|| {
                format!("{} is down or paused, so nothing can be copied from it", self.node)
            }));
        }
        if basis == Basis::Forbidden {
            reasons.push("its replication policy allows no copies".into());
            return reasons;
        }
        let matters = |node: &NodeId| plan.lacks_targets || Some(node) == self.named_successor();
        let against =
            verdicts(plan, record).into_iter().filter(|it| !it.eligible && matters(&it.node));
        reasons.extend(against.map(|it| format!("{}: {}", it.node, it.reason)));
        if reasons.is_empty() {
            reasons.push("every other node has a copy already".into());
        }
        reasons
    }

    pub fn finish(self) -> DrainReport {
        let DrainReport { only_copies, to_copy, unplaceable, awaiting_successor, .. } = self.report;
        let safe_to_switch_off = only_copies + to_copy + unplaceable + awaiting_successor == 0;
        DrainReport { safe_to_switch_off, ..self.report }
    }
}
