//! What losing a node would cost, and how far its drain has come.

use std::sync::Arc;

use super::need::{successor, successor_without_copy};
use super::placement::{Plan, plan};
use crate::model::fetch::{Fetch, FetchState};
use crate::model::harvest::HarvestState;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::reports::nodes::{DrainReport, LeftBehind};
use crate::model::reports::objects::{Basis, Need};
use crate::rules::audit::verdict::{awaits_drain_check, is_unproven};
use crate::rules::federation::Federation;
use crate::rules::object::explain::{describe, verdicts};
use crate::types::{NodeId, Pid, Timestamp};

const MAX_LISTED: usize = 1000;

pub struct DrainSurvey {
    node: NodeId,
    can_harvest: bool,
    /// False in a dry run.
    is_draining: bool,
    federation: Federation,
    report: DrainReport,
}

/// Why a good copy cannot be counted on to outlive another, if it cannot.
fn weakness(copy: &ObjectCopy, federation: &Federation) -> Option<&'static str> {
    if federation.is_cn(&copy.node) {
        return None;
    }
    let Some(member) = federation.member(&copy.node) else {
        return Some("its node is not registered");
    };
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

fn can_harvest(node: &NodeId, federation: &Federation) -> bool {
    federation.member(node).is_some_and(Member::is_callable) && !federation.settings.harvest.paused
}

/// Why the node has not been listed in full since `listed_since`, if it has not.
fn missing_listing(
    harvest: &HarvestState,
    listed_since: Option<Timestamp>,
    member: Option<&Member>,
    federation: &Federation,
) -> Option<String> {
    if listed_since.is_none() {
        return Some("it is not draining, and only a drain lists all that it holds".into());
    }
    let hindrance = match member {
        Some(member) if member.paused => " once it is no longer paused",
        Some(member) if !member.is_up() => " once it is up",
        _ if federation.settings.harvest.paused => " once harvest.paused is false",
        _ => "",
    };
    let is_due = harvest.last_full < listed_since || harvest.asked.is_some();
    is_due.then(|| format!("it is still to be listed{hindrance}"))
}

/// What the harvests so far are known to have missed, or may have.
pub fn known_omissions(harvest: &HarvestState) -> Vec<String> {
    let mut doubts = Vec::new();
    doubts.extend(harvest.failure.iter().map(|cause| format!("its last harvest failed: {cause}")));
    for gap in &harvest.gaps {
        doubts.push(format!("its listing has a gap, {}: {}", gap.window, gap.cause));
    }
    if let Some(at) = harvest.distrusted {
        doubts.push(format!(
            "it refused us at {at} and may hide private objects, so it is listed again after harvest.relist_after"
        ));
    }
    doubts
}

impl DrainSurvey {
    /// Looks at the federation as if the node were draining. Only a full harvest that began at or after
    /// `listed_since` counts as evidence of what the node holds.
    pub fn new(
        node: NodeId,
        successor: Option<NodeId>,
        mut federation: Federation,
        harvest: &HarvestState,
        listed_since: Option<Timestamp>,
    ) -> Self {
        let can_harvest = can_harvest(&node, &federation);
        let has_failed = harvest.failure.is_some() && harvest.retry.is_some();
        let missing = missing_listing(harvest, listed_since, federation.member(&node), &federation);
        let is_listing_due = listed_since.is_some() && missing.is_some();
        let is_draining = federation.is_draining(&node);
        let approved = federation.member(&node).and_then(|member| member.approved);
        let knows_us_by = approved.map(|at| at + federation.settings.harvest.relist_after.0);
        let report = DrainReport {
            may_hide_objects_until: knows_us_by
                .filter(|at| harvest.last_full.is_some_and(|listed| listed < *at)),
            replication_paused: federation.settings.replication.paused,
            harvest_doubts: missing.into_iter().chain(known_omissions(harvest)).collect(),
            last_listed: harvest.last_run,
            harvesting: can_harvest && is_listing_due && !has_failed,
            ..DrainReport::default()
        };
        if let Some(member) = Arc::make_mut(&mut federation.registry).members.get_mut(&node) {
            Arc::make_mut(member).begin_drain(successor, federation.now);
        }
        Self { node, can_harvest, is_draining, federation, report }
    }

    pub fn is_harvesting(&self) -> bool {
        self.report.harvesting
    }

    /// Takes what is pending or refused for one pid at the node, with the record that we have of it.
    pub fn consider_fetch_state(
        &mut self,
        pid: Pid,
        fetch_state: &FetchState,
        record: Option<&Record>,
    ) {
        if record.is_some_and(|record| record.deleted) {
            return;
        }
        let refusal = fetch_state.refusal.as_ref().map(|refusal| &refusal.objection);
        let is_known = record.is_some() && refusal.is_none_or(|it| it.cause != Cause::Conflict);
        let reason = match (&fetch_state.fetch, refusal) {
            (Some(Fetch { last_error: Some(error), .. }), _) => {
                format!("its record cannot be fetched: {error}")
            }
            (_, Some(objection)) if !is_known => {
                format!("its record was refused: {}", objection.detail)
            }
            (Some(_), None) if self.can_harvest => {
                self.report.harvesting = true;
                return;
            }
            (Some(_), None) => "its record has yet to be fetched".into(),
            _ => return,
        };
        self.report.unharvested += 1;
        if self.report.left_behind.len() < MAX_LISTED {
            self.report.left_behind.push(LeftBehind {
                pid,
                only_copy: !is_known,
                reasons: vec![reason],
            });
        }
    }

    fn copies_elsewhere<'a>(&self, record: &'a Record) -> impl Iterator<Item = &'a ObjectCopy> {
        record.copies.iter().filter(|copy| copy.is_good() && copy.node != self.node)
    }

    pub fn consider(&mut self, record: &Record) {
        let (federation, size, is_original) =
            (&self.federation, record.meta.size, record.is_authority(&self.node));
        // A copy that we could not verify may still be sound, and is all that is left if no other is.
        let may_be_last =
            |copy: &ObjectCopy| is_unproven(copy, federation) && !record.has_good_copy();
        let is_held = |copy: &ObjectCopy| copy.is_good() || copy.is_doubted() || may_be_last(copy);
        let holds_it = record.copy_on(&self.node).is_some_and(is_held);
        if record.deleted || !(holds_it || is_original) {
            return;
        }
        let own = record.copy_on(&self.node).filter(|copy| may_be_last(copy));
        let is_being_checked = own.and_then(|copy| copy.check).is_some_and(|check| {
            let is_held_back = check.reason.is_routine() && federation.settings.audit.paused;
            check.retry.failures == 0 && !is_held_back
        });
        let will_be_checked =
            self.is_draining && own.is_some_and(|copy| awaits_drain_check(copy, federation));
        self.report.harvesting |= self.can_harvest && (is_being_checked || will_be_checked);
        let only_copy = holds_it
            && self.copies_elsewhere(record).all(|copy| weakness(copy, federation).is_some());
        let (need, plan) = (Need::of(record, federation), plan(record, federation));
        let placement = &plan.placement;
        let is_making_room = placement.clear.is_some()
            || placement.verify_first.is_some()
            || record
                .copies
                .iter()
                .any(|copy| matches!(copy.state, CopyState::Deleting(_)) && placement.waiting);
        let is_stuck = (plan.lacks_targets && !is_making_room)
            || (only_copy && need.basis == Basis::Forbidden);
        let heir = successor(record, federation).filter(|_| is_original);
        let will_inherit = heir.is_some_and(|heir| {
            successor_without_copy(record, federation).is_none()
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
        if is_left && self.report.left_behind.len() < MAX_LISTED {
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
        placement.reserve_in(&mut self.federation, size);
    }

    fn named_successor(&self) -> Option<&NodeId> {
        self.federation.member(&self.node)?.drain.as_ref()?.successor.as_ref()
    }

    fn reasons(&self, record: &Record, plan: &Plan, basis: Basis, only_copy: bool) -> Vec<String> {
        let mut reasons = Vec::new();
        if only_copy {
            let weak = |copy: &ObjectCopy| {
                Some(format!(
                    "the copy on {} cannot be relied on: {}",
                    copy.node,
                    weakness(copy, &self.federation)?
                ))
            };
            reasons.extend(self.copies_elsewhere(record).filter_map(weak));
            let unproven = record.copy_on(&self.node).filter(|copy| !copy.is_good());
            reasons.extend(
                unproven
                    .map(|copy| format!("it is no source: {}", describe(copy, &self.federation))),
            );
            let is_silent =
                self.federation.member(&self.node).is_some_and(|it| !it.is_up() || it.paused);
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
        let all_is_placed = only_copies + to_copy + unplaceable + awaiting_successor == 0;
        let safe_to_switch_off = all_is_placed && self.report.is_all_known();
        DrainReport { safe_to_switch_off, ..self.report }
    }
}
