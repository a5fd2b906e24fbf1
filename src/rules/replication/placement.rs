//! Choosing where an object's missing copies go. The planner and `object explain` both call [`plan`].

use std::cmp::Reverse;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use super::eligibility::{
    RuledOut, free_space, past_objection, preferred_without_copy, source_for, sources,
};
use super::need::{counts_as_replica, successor};
use crate::model::change::{Placement, PlannedCopy};
use crate::model::counters::{Counter, countable};
use crate::model::record::{CopyState, ObjectCopy, Outlook, Record};
use crate::model::registry::{Member, ZONE_PROPERTY};
use crate::model::reports::objects::Need;
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::types::{NodeId, Timestamp};

/// A node struggles when this many copies in a row have failed on it, the last within the hour.
pub const STRUGGLING_STREAK: u64 = 3;
const HOUR: Duration = Duration::from_secs(3600);

impl Placement {
    /// Counts the load and the space that it takes, for plans made before it is committed.
    pub fn reserve_in(&self, federation: &mut Federation, size: u64) {
        for order in &self.queue {
            let counters = Arc::make_mut(&mut federation.counters);
            counters.add(Counter::Tasks(order.target.clone(), Lane::Request), 1);
            counters.add(Counter::ReplicaBytes(order.target.clone()), countable(size));
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub placement: Placement,
    /// Every node that was not chosen although copies were needed or could be.
    pub ruled_out: Vec<(NodeId, RuledOut)>,
    /// Nodes that could take a copy, but were not needed.
    pub spare: Vec<NodeId>,
    /// Too few nodes can take the copies that the policy asks for.
    pub lacks_targets: bool,
}

struct Candidate<'a> {
    member: &'a Member,
    source: NodeId,
    /// Since when a copy has been queued there.
    queued: Option<Timestamp>,
}

pub fn plan(record: &Record, federation: &Federation) -> Plan {
    let mut plan = Plan::default();
    if record.deleted {
        return plan;
    }
    let mut candidates = Vec::new();
    for member in federation.registry.members.values() {
        match candidate(member, record, federation) {
            Ok(candidate) => candidates.push(candidate),
            Err(reason) => plan.ruled_out.push((member.node.id.clone(), reason)),
        }
    }

    // Queued copies compete afresh, so that one on a node that went bad can move.
    let is_queued = |copy: &&ObjectCopy| matches!(copy.state, CopyState::Queued { .. });
    let queued = || record.copies.iter().filter(is_queued);
    let need = Need::of(record, federation);
    let counted_queued =
        queued().filter(|copy| counts_as_replica(copy, record, federation)).count();
    let open = (need.wanted as usize).saturating_sub(need.counted() as usize - counted_queued);
    let heir = successor(record, federation);
    let successor_is_due = candidates.iter().any(|it| Some(&it.member.node.id) == heir);
    let mut chosen =
        choose(&mut candidates, open.max(usize::from(successor_is_due)), record, federation);
    plan.lacks_targets = chosen.len() < open;

    // Only a preferred node that we passed over is owed a copy. Otherwise every imported object whose
    // copies lie elsewhere would get more.
    let was_passed_over = record.outlook == Outlook::WaitsForPreferredNode;
    let preferred = if was_passed_over || open > 0 {
        preferred_without_copy(record, federation)
    } else {
        Vec::new()
    };
    if was_passed_over {
        let is_owed =
            |it: &mut Candidate<'_>| preferred.iter().any(|(node, _)| **node == it.member.node.id);
        chosen.extend(candidates.extract_if(.., is_owed));
    }

    let placement = &mut plan.placement;
    placement.awaits_preferred = preferred.iter().any(|(_, objection)| {
        was_passed_over || objection.as_ref().is_some_and(RuledOut::is_absence)
    });
    let kept = |node: &NodeId| chosen.iter().any(|it| it.member.node.id == *node);
    placement.withdraw =
        queued().map(|copy| copy.node.clone()).filter(|node| !kept(node)).collect();
    for choice in chosen.iter().filter(|choice| choice.queued.is_none()) {
        placement.queue.push(PlannedCopy {
            target: choice.member.node.id.clone(),
            source: choice.source.clone(),
        });
    }
    if !chosen.is_empty() {
        let request_timeout = federation.settings.replication.request_timeout.0;
        let pending = record.review_at.filter(|at| *at > federation.now);
        placement.review_at = pending.or(Some(federation.now + request_timeout));
    }
    plan.spare = candidates.iter().map(|candidate| candidate.member.node.id.clone()).collect();
    if plan.placement.awaits_preferred {
        let rests = preferred.iter().filter_map(|(_, objection)| match objection {
            Some(RuledOut::Resting(until)) => Some(*until),
            _ => None,
        });
        plan.placement.review_at = rests.chain(plan.placement.review_at).min();
    }
    let is_left_out = |heir: &&NodeId| {
        !successor_is_due
            && record
                .copy_on(heir)
                .is_none_or(|it| is_queued(&it) || !(it.is_good() || it.is_under_way()))
    };
    if plan.lacks_targets {
        fall_back(&mut plan.placement, record, federation, |_| true);
    } else if let Some(heir) = heir.filter(is_left_out) {
        fall_back(&mut plan.placement, record, federation, |node| node == heir);
    }
    plan
}

fn candidate<'a>(
    member: &'a Member,
    record: &Record,
    federation: &Federation,
) -> Result<Candidate<'a>, RuledOut> {
    let copy = record.copy_on(&member.node.id);
    let queued = match copy.map(|copy| &copy.state) {
        Some(CopyState::Queued { since, .. }) => Some(*since),
        _ if record.is_authority(&member.node.id) => None,
        _ => past_objection(copy, federation.now).map(|()| None)?,
    };
    Ok(Candidate { member, source: source_for(member, record, federation)?, queued })
}

/// Takes the best `count` out of `candidates`, one at a time, since each choice uses up a zone.
fn choose<'a>(
    candidates: &mut Vec<Candidate<'a>>,
    count: usize,
    record: &Record,
    federation: &'a Federation,
) -> Vec<Candidate<'a>> {
    let zone = |member: &'a Member| member.node.property(ZONE_PROPERTY);
    let is_placed = |copy: &&ObjectCopy| {
        copy.is_good()
            || matches!(copy.state, CopyState::Requested { .. } | CopyState::Reported { .. })
    };
    let holders =
        record.copies.iter().filter(is_placed).filter_map(|copy| federation.member(&copy.node));
    let mut zones: Vec<&str> = holders.filter_map(zone).collect();
    let mut chosen = Vec::new();
    while chosen.len() < count {
        let crowded = |member| zone(member).is_some_and(|zone| zones.contains(&zone));
        let ranks = candidates.iter().map(|it| rank(it, crowded(it.member), record, federation));
        let Some((best, _)) = ranks.enumerate().min_by_key(|(_, rank)| *rank) else { break };
        let choice = candidates.swap_remove(best);
        zones.extend(zone(choice.member));
        chosen.push(choice);
    }
    chosen
}

/// Lower is better, and earlier fields weigh more.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    not_successor: bool,
    failures_with_this_object: u32,
    preference: usize,
    zone_is_taken: bool,
    struggling: bool,
    not_settled: bool,
    load: u64,
    free_space: Reverse<u64>,
    lot: u64,
}

fn rank(
    candidate: &Candidate<'_>,
    zone_is_taken: bool,
    record: &Record,
    federation: &Federation,
) -> Rank {
    let id = &candidate.member.node.id;
    let tally = |counter: fn(NodeId) -> Counter| federation.counters.get(&counter(id.clone()));
    let preferred = record.meta.replication.as_ref().map_or(&[][..], |policy| &policy.preferred);
    let last_failure = Timestamp::from_millis(tally(Counter::LastFailure) as i64);
    let request_timeout = federation.settings.replication.request_timeout.0;
    let load = federation.counters.tasks(id, Lane::Request) + tally(Counter::Inbound);
    let mut lot = DefaultHasher::new();
    (&record.meta.pid, id).hash(&mut lot);
    Rank {
        not_successor: successor(record, federation) != Some(id),
        failures_with_this_object: record.copy_on(id).map_or(0, |copy| copy.failures),
        preference: preferred.iter().position(|node| node == id).unwrap_or(usize::MAX),
        zone_is_taken,
        struggling: tally(Counter::FailureStreak) >= STRUGGLING_STREAK
            && federation.now < last_failure + HOUR,
        // A queued copy keeps its place for a while, and then yields only to a far shorter queue.
        not_settled: candidate.queued.is_none_or(|since| federation.now >= since + request_timeout),
        load: if candidate.queued.is_some() { load / 2 } else { load },
        free_space: Reverse(free_space(candidate.member, federation, 0)),
        lot: lot.finish(),
    }
}

/// No node is free to take a copy: wait for one, or make room on one that holds a bad replica.
fn fall_back(
    placement: &mut Placement,
    record: &Record,
    federation: &Federation,
    is_wanted: impl Fn(&NodeId) -> bool,
) {
    placement.waiting = true;
    let mut times = Vec::from_iter(placement.review_at);
    let is_clearing = record.copies.iter().any(|copy| matches!(copy.state, CopyState::Deleting(_)));
    let may_clear = !is_clearing && record.can_be_hashed();
    for copy in record.copies.iter().filter(|copy| is_wanted(&copy.node)) {
        let willing = || {
            federation
                .member(&copy.node)
                .is_some_and(|it| source_for(it, record, federation).is_ok())
        };
        match copy.state {
            CopyState::Failed { retry_at: Some(at), .. } if at > federation.now && willing() => {
                times.push(at)
            }
            CopyState::Invalidated { replace_at: Some(at), .. } if may_clear && willing() => {
                if at > federation.now {
                    times.push(at);
                } else if has_fresh_proof(record, copy, federation) {
                    placement.clear = Some(copy.node.clone());
                } else {
                    let sources = sources(record, federation);
                    let surest = sources.iter().min_by_key(|it| it.failing_since().is_some());
                    placement.verify_first = surest.map(|it| it.node.clone());
                }
            }
            _ => {}
        }
    }
    placement.review_at = times.into_iter().min();
}

/// Whether we have read and hashed a good copy within the hour, and since `bad` was last checked.
pub fn has_fresh_proof(record: &Record, bad: &ObjectCopy, federation: &Federation) -> bool {
    let since = bad.attempted.unwrap_or(bad.added).max(federation.latest() - HOUR);
    sources(record, federation).iter().any(|copy| copy.downloaded.is_some_and(|at| at >= since))
}

#[cfg(test)]
mod tests;
