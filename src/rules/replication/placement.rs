//! This module chooses where an object's missing copies go.
//!
//! The planner and `object explain` both call [`plan`], so the explanation is always that of the real
//! decision. A plan prefers any node that can take a copy now. Only when there is none does it propose
//! to delete a bad replica, so that the replica's node can take a good one.

use std::cmp::Reverse;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use super::eligibility::{
    PreferredNode, RuledOut, free_space, past_objection, preferred_without_copy, source_for,
    sources,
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

/// A node is struggling when this many copies in a row have failed on it, the last of them recently.
pub const STRUGGLING_STREAK: u64 = 3;
/// How long after its last failure such a node ranks behind the others.
const STRUGGLING_LASTS: Duration = Duration::from_secs(3600);
/// How recently we must have hashed a good copy before a bad one may be deleted.
const MAX_PROOF_AGE: Duration = Duration::from_secs(3600);

impl Placement {
    /// Adds the load and the space of the new copies to the counters, so that plans which are made
    /// before this placement is committed take them into account.
    pub fn reserve_in(&self, federation: &mut Federation, size: u64) {
        for planned in &self.queue {
            let counters = Arc::make_mut(&mut federation.counters);
            counters.add(Counter::Tasks(planned.target.clone(), Lane::Request), 1);
            counters.add(Counter::ReplicaBytes(planned.target.clone()), countable(size));
        }
    }
}

/// A placement, with the reasons behind it.
#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub placement: Placement,
    /// The nodes that cannot take a copy, whether or not one is needed.
    pub ruled_out: Vec<(NodeId, RuledOut)>,
    /// Nodes that could take a copy, but were not needed.
    pub spare: Vec<NodeId>,
    /// Too few nodes can take the copies that the policy asks for.
    pub lacks_targets: bool,
}

/// A node that could take a copy.
struct Candidate<'a> {
    member: &'a Member,
    source: NodeId,
    /// Since when a copy has been queued there, if one is.
    queued: Option<Timestamp>,
}

impl Candidate<'_> {
    fn id(&self) -> &NodeId {
        &self.member.node.id
    }
}

/// Decides which copies to queue or withdraw, and when the object is next reviewed.
pub fn plan(record: &Record, federation: &Federation) -> Plan {
    if record.deleted {
        return Plan::default();
    }
    let mut candidates = Vec::new();
    let mut ruled_out = Vec::new();
    for member in federation.registry.members.values() {
        match candidate(member, record, federation) {
            Ok(candidate) => candidates.push(candidate),
            Err(reason) => ruled_out.push((member.node.id.clone(), reason)),
        }
    }

    // The successor in a drain gets a copy even if the policy is met. It ranks first.
    let open = open_places(record, federation);
    let successor = successor(record, federation);
    let successor_is_candidate = candidates.iter().any(|it| Some(it.id()) == successor);
    let count = if successor_is_candidate { open.max(1) } else { open };
    let mut chosen = choose(&mut candidates, count, record, federation);
    let lacks_targets = chosen.len() < open;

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
            |candidate: &mut Candidate<'_>| preferred.iter().any(|it| it.node == candidate.id());
        chosen.extend(candidates.extract_if(.., is_owed));
    }

    let mut placement = placement_on(&chosen, record, federation);
    let is_still_owed = was_passed_over && !preferred.is_empty();
    if is_still_owed || preferred.iter().any(PreferredNode::is_away) {
        wait_for_preferred(&mut placement, &preferred);
    }
    if lacks_targets {
        fall_back(&mut placement, record, federation, |_| true);
    } else if let Some(successor) = successor
        && !successor_is_candidate
        && !record.copy_on(successor).is_some_and(is_placed)
    {
        fall_back(&mut placement, record, federation, |node| node == successor);
    }
    let spare = candidates.iter().map(|candidate| candidate.id().clone()).collect();
    Plan { placement, ruled_out, spare, lacks_targets }
}

/// How many targets the policy needs us to choose. The places of queued copies count as open, so that
/// a copy which is queued on a node that has gone bad can move to another.
fn open_places(record: &Record, federation: &Federation) -> usize {
    let need = Need::of(record, federation);
    let queued = record
        .copies
        .iter()
        .filter(|copy| copy.is_queued() && counts_as_replica(copy, record, federation))
        .count();
    let taken = need.counted() as usize - queued;
    (need.wanted as usize).saturating_sub(taken)
}

/// Whether the copy is good or on its way, and too far along to be withdrawn by a plan.
fn is_placed(copy: &ObjectCopy) -> bool {
    matches!(copy.state, CopyState::Good | CopyState::Requested { .. } | CopyState::Reported { .. })
}

/// The placement that leaves a queued copy on each of the chosen nodes, and on no other.
fn placement_on(chosen: &[Candidate<'_>], record: &Record, federation: &Federation) -> Placement {
    let mut placement = Placement::default();
    for copy in record.copies.iter().filter(|copy| copy.is_queued()) {
        if !chosen.iter().any(|choice| *choice.id() == copy.node) {
            placement.withdraw.push(copy.node.clone());
        }
    }
    for choice in chosen.iter().filter(|choice| choice.queued.is_none()) {
        let target = choice.id().clone();
        placement.queue.push(PlannedCopy { target, source: choice.source.clone() });
    }
    // A copy that is still queued at the next review may move to a shorter queue.
    if !chosen.is_empty() {
        placement.review_at = match record.review_at {
            Some(pending) if pending > federation.now => Some(pending),
            _ => Some(federation.now + federation.settings.replication.request_timeout.0),
        };
    }
    placement
}

/// Notes that a preferred node is owed a copy. If one is only waiting out the back-off after a failed
/// copy, the object is reviewed when that ends.
fn wait_for_preferred(placement: &mut Placement, preferred: &[PreferredNode<'_>]) {
    placement.awaits_preferred = true;
    for node in preferred {
        if let Some(RuledOut::BackingOff(until)) = node.obstacle {
            review_by(placement, until);
        }
    }
}

/// Makes sure that the next review comes no later than `at`.
fn review_by(placement: &mut Placement, at: Timestamp) {
    placement.review_at = Some(placement.review_at.map_or(at, |planned| planned.min(at)));
}

fn candidate<'a>(
    member: &'a Member,
    record: &Record,
    federation: &Federation,
) -> Result<Candidate<'a>, RuledOut> {
    let copy = record.copy_on(&member.node.id);
    let queued = match copy.map(|copy| &copy.state) {
        Some(CopyState::Queued { since, .. }) => Some(*since),
        // `source_for` rules the authority out, with a better reason than that it has a copy.
        _ if record.is_authority(&member.node.id) => None,
        _ => {
            past_objection(copy, federation.now)?;
            None
        }
    };
    Ok(Candidate { member, source: source_for(member, record, federation)?, queued })
}

/// Takes the best `count` out of `candidates`. They are ranked anew after each choice, because a node
/// ranks lower once another in its zone has been chosen.
fn choose<'a>(
    candidates: &mut Vec<Candidate<'a>>,
    count: usize,
    record: &Record,
    federation: &'a Federation,
) -> Vec<Candidate<'a>> {
    let mut taken_zones: Vec<&str> = record
        .copies
        .iter()
        .filter(|copy| is_placed(copy))
        .filter_map(|copy| zone_of(federation.member(&copy.node)?))
        .collect();
    let mut chosen = Vec::new();
    while chosen.len() < count {
        let best = (0..candidates.len())
            .min_by_key(|&index| rank(&candidates[index], &taken_zones, record, federation));
        let Some(best) = best else { break };
        let choice = candidates.swap_remove(best);
        if let Some(zone) = zone_of(choice.member) {
            taken_zones.push(zone);
        }
        chosen.push(choice);
    }
    chosen
}

fn zone_of(member: &Member) -> Option<&str> {
    member.node.property(ZONE_PROPERTY)
}

/// How well a node suits as a target. Lower is better, and each field only breaks the ties of the
/// fields before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    not_successor: bool,
    failures_with_this_object: u32,
    /// The node's position among the policy's preferred nodes.
    preference: usize,
    zone_is_taken: bool,
    struggling: bool,
    /// False for a node where the copy was queued less than a request timeout ago, so that the copy
    /// keeps its place for that long.
    not_recently_queued: bool,
    /// The copies that are queued for the node or requested from it. This is halved where the copy is
    /// queued already, so that it moves only to a far shorter queue.
    load: u64,
    free_space: Reverse<u64>,
    /// A hash of the pid and the node, which spreads objects over equal nodes repeatably.
    tie_breaker: u64,
}

fn rank(
    candidate: &Candidate<'_>,
    taken_zones: &[&str],
    record: &Record,
    federation: &Federation,
) -> Rank {
    let id = candidate.id();
    let counters = &federation.counters;
    let preferred = record.meta.replication.as_ref().map_or(&[][..], |policy| &policy.preferred);
    let request_timeout = federation.settings.replication.request_timeout.0;
    let load = counters.tasks(id, Lane::Request) + counters.get(&Counter::Inbound(id.clone()));
    let mut hasher = DefaultHasher::new();
    (&record.meta.pid, id).hash(&mut hasher);
    Rank {
        not_successor: successor(record, federation) != Some(id),
        failures_with_this_object: record.failures_on(id),
        preference: preferred.iter().position(|node| node == id).unwrap_or(usize::MAX),
        zone_is_taken: zone_of(candidate.member).is_some_and(|zone| taken_zones.contains(&zone)),
        struggling: is_struggling(id, federation),
        not_recently_queued: candidate
            .queued
            .is_none_or(|since| federation.now >= since + request_timeout),
        load: if candidate.queued.is_some() { load / 2 } else { load },
        free_space: Reverse(free_space(candidate.member, federation, 0)),
        tie_breaker: hasher.finish(),
    }
}

fn is_struggling(node: &NodeId, federation: &Federation) -> bool {
    let streak = federation.counters.get(&Counter::FailureStreak(node.clone()));
    let last_failure_ms = federation.counters.get(&Counter::LastFailure(node.clone()));
    let last_failure = Timestamp::from_millis(last_failure_ms as i64);
    streak >= STRUGGLING_STREAK && federation.now < last_failure + STRUGGLING_LASTS
}

/// Handles a copy that no node is free to take. Among the nodes that `is_wanted` accepts, it waits for
/// those whose last copy failed, and makes room on one that holds a bad replica.
fn fall_back(
    placement: &mut Placement,
    record: &Record,
    federation: &Federation,
    is_wanted: impl Fn(&NodeId) -> bool,
) {
    placement.waiting = true;
    // Only one replica is deleted at a time, and only if we can prove by hashing that another is sound.
    let is_deleting = record.copies.iter().any(ObjectCopy::is_being_deleted);
    let may_delete = !is_deleting && record.can_be_hashed();
    let would_take_copy = |node: &NodeId| {
        federation.member(node).is_some_and(|member| source_for(member, record, federation).is_ok())
    };
    for copy in record.copies.iter().filter(|copy| is_wanted(&copy.node)) {
        match copy.state {
            CopyState::Failed { retry_at: Some(at), .. }
                if at > federation.now && would_take_copy(&copy.node) =>
            {
                review_by(placement, at);
            }
            CopyState::Invalidated { replace_at: Some(at), .. }
                if may_delete && would_take_copy(&copy.node) =>
            {
                if at > federation.now {
                    review_by(placement, at);
                } else if has_fresh_proof(record, copy, federation) {
                    placement.clear = Some(copy.node.clone());
                } else {
                    placement.verify_first = source_to_verify(record, federation);
                }
            }
            _ => {}
        }
    }
}

/// The best source whose checks are not failing, or else the best source.
fn source_to_verify(record: &Record, federation: &Federation) -> Option<NodeId> {
    let sources = sources(record, federation);
    let surest = sources.iter().min_by_key(|copy| copy.failing_since().is_some())?;
    Some(surest.node.clone())
}

/// Whether we have downloaded and hashed a good copy within the last hour, and since `bad` was last
/// checked. A bad replica is deleted only with such proof.
pub fn has_fresh_proof(record: &Record, bad: &ObjectCopy, federation: &Federation) -> bool {
    let since = bad.attempted.unwrap_or(bad.added).max(federation.latest() - MAX_PROOF_AGE);
    sources(record, federation).iter().any(|copy| copy.downloaded.is_some_and(|at| at >= since))
}

#[cfg(test)]
mod tests;
