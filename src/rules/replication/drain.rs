//! This module works out what losing a node would cost, and how far the node's drain has come.
//!
//! The caller shows a [`DrainSurvey`] the node's records and fetch states, and gets a report. Counting
//! the copies on other nodes would not be enough to call the node safe to switch off: those copies
//! may never have been verified, and the node may hold objects that we have not registered. So the
//! report says "safe" only when both doubts are ruled out.

use std::sync::Arc;

use super::need::{successor, successor_without_copy};
use super::placement::{Plan, plan};
use crate::model::change::Placement;
use crate::model::fetch::{Fetch, FetchState};
use crate::model::harvest::HarvestState;
use crate::model::problem::Cause;
use crate::model::record::{ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::reports::nodes::{DrainReport, LeftBehind};
use crate::model::reports::objects::{Basis, Need};
use crate::rules::audit::verdict::{awaits_drain_check, is_unproven};
use crate::rules::federation::Federation;
use crate::rules::object::explain::{describe, verdicts};
use crate::types::{NodeId, Pid, Timestamp};

/// How many objects the report names. Its counts include the rest.
const MAX_LISTED: usize = 1000;

/// Builds the [`DrainReport`] for one node, one object at a time.
pub struct DrainSurvey {
    node: NodeId,
    can_harvest: bool,
    /// False in a dry run.
    is_draining: bool,
    /// A private copy, in which the node is draining and the copies planned so far take up room.
    federation: Federation,
    report: DrainReport,
}

/// What the drain means for one object.
struct Assessment {
    /// The node has, or may have, a copy, and no copy elsewhere can be relied on.
    only_copy: bool,
    /// A copy is planned or under way, room is being made for one, or the authority is about to move.
    is_moving: bool,
    /// The object needs a copy that no node can take, or that its policy forbids.
    is_stuck: bool,
    /// The node is the object's authority, and as things stand no successor will take that over.
    keeps_authority: bool,
    /// The authority stays only because the successor cannot take a copy for the time being.
    awaits_successor: bool,
}

/// Why a good copy on another node cannot be relied on, or `None` if it can.
fn weakness(copy: &ObjectCopy, federation: &Federation) -> Option<&'static str> {
    if federation.is_cn(&copy.node) {
        return None;
    }
    let Some(member) = federation.member(&copy.node) else {
        return Some("its node is not registered");
    };
    if !member.is_up() {
        Some("its node is down")
    } else if member.paused {
        Some("its node is paused")
    } else if member.suspected.is_some() {
        Some("its node is suspected")
    } else if member.drain.is_some() {
        Some("its node is draining")
    } else if copy.failing_since().is_some() {
        Some("its checks are failing")
    } else if copy.verified.is_none() || copy.verified < member.returned {
        Some("it has yet to be verified")
    } else {
        None
    }
}

/// Whether a bad replica is being deleted, or soon will be, so that its node can take a good one.
fn is_making_room(record: &Record, placement: &Placement) -> bool {
    placement.clear.is_some()
        || placement.verify_first.is_some()
        || (placement.waiting && record.copies.iter().any(ObjectCopy::is_being_deleted))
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
    if let Some(cause) = &harvest.failure {
        doubts.push(format!("its last harvest failed: {cause}"));
    }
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
        // Until a newly approved node has learnt that we are its Coordinating Node, it may leave
        // private objects out of its listing.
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

    /// Counts a pid as unharvested if its pending fetch or its refusal keeps us from knowing what the
    /// node holds. `record` is the record that we have under that pid.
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
        // After a conflict, our record describes other bytes than those that the node holds.
        let is_conflict = refusal.is_some_and(|objection| objection.cause == Cause::Conflict);
        let is_known = record.is_some() && !is_conflict;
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

    /// The good copies on other nodes, our own included.
    fn copies_elsewhere<'a>(&self, record: &'a Record) -> impl Iterator<Item = &'a ObjectCopy> {
        record.copies.iter().filter(|copy| copy.is_good() && copy.node != self.node)
    }

    /// Adds an object to the report, if the node holds it or is its authority.
    pub fn consider(&mut self, record: &Record) {
        if record.deleted || !(self.node_holds(record) || record.is_authority(&self.node)) {
            return;
        }
        if self.can_harvest && self.awaits_check_of_last_copy(record) {
            self.report.harvesting = true;
        }
        let need = Need::of(record, &self.federation);
        let plan = plan(record, &self.federation);
        let assessment = self.assess(record, &need, &plan);

        let is_left_behind = assessment.is_stuck
            || (assessment.only_copy && !assessment.is_moving)
            || (assessment.keeps_authority && self.named_successor().is_some());
        if is_left_behind && self.report.left_behind.len() < MAX_LISTED {
            let only_copy = assessment.only_copy;
            let reasons = self.reasons(record, &plan, need.basis, only_copy);
            let pid = record.meta.pid.clone();
            self.report.left_behind.push(LeftBehind { pid, only_copy, reasons });
        }
        self.count(&assessment, record.meta.size);
        // The objects that follow must not be planned into the same free space.
        plan.placement.reserve_in(&mut self.federation, record.meta.size);
    }

    /// Whether switching the node off could take a sound copy of the object with it.
    fn node_holds(&self, record: &Record) -> bool {
        let Some(copy) = record.copy_on(&self.node) else { return false };
        copy.is_good() || copy.is_doubted() || self.may_be_last(copy, record)
    }

    /// A copy that we could not verify may still be sound. If no copy is good, it is all that is left.
    fn may_be_last(&self, copy: &ObjectCopy, record: &Record) -> bool {
        is_unproven(copy, &self.federation) && !record.has_good_copy()
    }

    /// Whether the node may have the last copy, and a check that could settle this is about to be made.
    fn awaits_check_of_last_copy(&self, record: &Record) -> bool {
        let Some(copy) = record.copy_on(&self.node) else { return false };
        if !self.may_be_last(copy, record) {
            return false;
        }
        let is_being_checked = copy.check.is_some_and(|check| {
            let is_held_back = check.reason.is_routine() && self.federation.settings.audit.paused;
            check.retry.failures == 0 && !is_held_back
        });
        let will_be_checked = self.is_draining && awaits_drain_check(copy, &self.federation);
        is_being_checked || will_be_checked
    }

    fn assess(&self, record: &Record, need: &Need, plan: &Plan) -> Assessment {
        let federation = &self.federation;
        let placement = &plan.placement;
        let only_copy = self.node_holds(record)
            && self.copies_elsewhere(record).all(|copy| weakness(copy, federation).is_some());
        let is_making_room = is_making_room(record, placement);

        let is_authority = record.is_authority(&self.node);
        let mut will_hand_over = false;
        let mut is_successor_delayed = false;
        if is_authority && let Some(successor) = successor(record, federation) {
            will_hand_over = successor_without_copy(record, federation).is_none()
                || placement.queue.iter().any(|planned| planned.target == *successor);
            is_successor_delayed = plan
                .ruled_out
                .iter()
                .any(|(node, reason)| node == successor && reason.is_passing());
        }
        let keeps_authority = is_authority && !will_hand_over;

        let is_being_copied = need.under_way > 0 || !placement.queue.is_empty();
        Assessment {
            only_copy,
            is_moving: is_being_copied || is_making_room || will_hand_over,
            is_stuck: (plan.lacks_targets && !is_making_room)
                || (only_copy && need.basis == Basis::Forbidden),
            keeps_authority,
            awaits_successor: keeps_authority && is_successor_delayed,
        }
    }

    fn count(&mut self, assessment: &Assessment, size: u64) {
        let report = &mut self.report;
        report.objects += 1;
        report.bytes = report.bytes.saturating_add(size);
        if assessment.is_moving {
            report.to_copy += 1;
            report.bytes_to_copy = report.bytes_to_copy.saturating_add(size);
        }
        report.only_copies += u64::from(assessment.only_copy);
        report.unplaceable += u64::from(assessment.is_stuck);
        report.not_handed_over += u64::from(assessment.keeps_authority);
        report.awaiting_successor += u64::from(assessment.awaits_successor);
    }

    /// The successor that the operator named, whether or not it can take a given object.
    fn named_successor(&self) -> Option<&NodeId> {
        self.federation.member(&self.node)?.drain.as_ref()?.successor.as_ref()
    }

    /// Why an object is left behind, in words for the operator.
    fn reasons(&self, record: &Record, plan: &Plan, basis: Basis, only_copy: bool) -> Vec<String> {
        let mut reasons = if only_copy { self.reasons_for_only_copy(record) } else { Vec::new() };
        if basis == Basis::Forbidden {
            reasons.push("its replication policy allows no copies".into());
            return reasons;
        }
        for verdict in verdicts(plan, record) {
            let matters = plan.lacks_targets || Some(&verdict.node) == self.named_successor();
            if matters && !verdict.eligible {
                reasons.push(format!("{}: {}", verdict.node, verdict.reason));
            }
        }
        if reasons.is_empty() {
            reasons.push("every other node has a copy already".into());
        }
        reasons
    }

    /// Why the copies elsewhere do not count, and why the node's own cannot be copied.
    fn reasons_for_only_copy(&self, record: &Record) -> Vec<String> {
        let federation = &self.federation;
        let mut reasons = Vec::new();
        for copy in self.copies_elsewhere(record) {
            if let Some(weakness) = weakness(copy, federation) {
                reasons.push(format!("the copy on {} cannot be relied on: {weakness}", copy.node));
            }
        }
        if let Some(copy) = record.copy_on(&self.node)
            && !copy.is_good()
        {
            reasons.push(format!("it is no source: {}", describe(copy, federation)));
        }
        if federation.member(&self.node).is_some_and(|member| !member.is_callable()) {
            reasons
                .push(format!("{} is down or paused, so nothing can be copied from it", self.node));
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
