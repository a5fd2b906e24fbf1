//! This module says how many copies an object should have, and which of its copies count.

use crate::model::record::{ObjectCopy, Record, Safety};
use crate::model::registry::Member;
use crate::model::reports::objects::{Basis, Need};
use crate::rules::federation::Federation;
use crate::types::NodeId;

/// The number of replicas that DataONE's schema documents for a policy that names no number.
const REPLICAS_IF_UNSTATED: u32 = 3;

impl Need {
    pub fn of(record: &Record, federation: &Federation) -> Self {
        let (basis, asked) = replicas_asked(record, federation);
        let stands_in_for_original =
            basis != Basis::Forbidden && !original_counts(record, federation);
        let mut need = Self {
            basis,
            wanted: asked.saturating_add(stands_in_for_original.into()),
            stands_in_for_original,
            verified: 0,
            under_way: 0,
            doubted: 0,
        };
        for copy in &record.copies {
            let count = if copy.is_good() {
                &mut need.verified
            } else if copy.is_under_way() {
                &mut need.under_way
            } else if awaits_second_check(copy, federation) {
                &mut need.doubted
            } else {
                continue;
            };
            if counts_as_replica(copy, record, federation) {
                *count += 1;
            }
        }
        need
    }

    /// What the policy itself asks for.
    pub fn asked(&self) -> u32 {
        self.wanted - u32::from(self.stands_in_for_original)
    }

    /// The replicas that count toward `wanted`.
    pub fn counted(&self) -> u32 {
        self.verified + self.under_way + self.doubted
    }

    /// Copies still to be ordered.
    pub fn shortfall(&self) -> u32 {
        self.wanted.saturating_sub(self.counted())
    }
}

/// Which policy applies to the object, and how many replicas that policy asks for.
fn replicas_asked(record: &Record, federation: &Federation) -> (Basis, u32) {
    let defaults = &federation.settings.replication;
    match &record.meta.replication {
        Some(policy) if policy.allowed == Some(false) => (Basis::Forbidden, 0),
        Some(policy) => {
            let number = policy.number_replicas.map(|number| number.max(0).unsigned_abs());
            (Basis::OwnPolicy, number.unwrap_or(REPLICAS_IF_UNSTATED))
        }
        None if record.meta.size > defaults.default_max_size.0 => (Basis::TooLargeForDefault, 0),
        None => (Basis::DefaultPolicy, defaults.default_replicas),
    }
}

/// Whether the original needs no replica to stand in for it. Unlike a replica, an original on a node
/// that has just returned from being offline counts while it waits to be checked.
fn original_counts(record: &Record, federation: &Federation) -> bool {
    let Some(original) = record.original() else { return false };
    federation.member(&original.node).is_some_and(is_lasting)
        && (original.is_good()
            || original.is_under_way()
            || awaits_second_check(original, federation))
}

/// Whether the copy is doubted and will be checked again. A copy on a paused node will not be, so its
/// repair must not wait for that check.
fn awaits_second_check(copy: &ObjectCopy, federation: &Federation) -> bool {
    copy.is_doubted() && federation.member(&copy.node).is_some_and(|member| !member.paused)
}

/// Whether copies on the node can be expected to stay available.
fn is_lasting(member: &Member) -> bool {
    !member.is_offline() && member.drain.is_none()
}

/// Whether the object's replication policy blocks the node.
pub fn is_blocked(node: &NodeId, record: &Record) -> bool {
    record.meta.replication.as_ref().is_some_and(|policy| policy.blocked.contains(node))
}

/// Whether a copy on this node can count toward the policy. The caller looks at the copy's state.
pub fn counts_as_replica(copy: &ObjectCopy, record: &Record, federation: &Federation) -> bool {
    let Some(member) = federation.member(&copy.node) else { return false };
    let is_unchecked = copy.is_good() && awaits_check_after_return(copy, member);
    is_lasting(member)
        && !record.is_authority(&copy.node)
        && !is_blocked(&copy.node, record)
        && !is_unchecked
}

/// Whether the node has been offline since the copy was last verified.
fn awaits_check_after_return(copy: &ObjectCopy, member: &Member) -> bool {
    member.returned.is_some_and(|returned| copy.verified.unwrap_or(copy.added) < returned)
}

/// The good copies that a reader could hope to get: ours, and those on nodes that are not offline.
pub fn surviving<'a>(
    record: &'a Record,
    federation: &'a Federation,
) -> impl Iterator<Item = &'a ObjectCopy> {
    record.copies.iter().filter(|copy| {
        let reachable = federation.member(&copy.node).is_some_and(|member| !member.is_offline());
        copy.is_good() && (reachable || federation.is_cn(&copy.node))
    })
}

pub fn safety(record: &Record, federation: &Federation) -> Safety {
    let need = Need::of(record, federation);
    let original_in_doubt = record.original().is_some_and(ObjectCopy::is_doubted);
    match surviving(record, federation).count() {
        0 => Safety::Lost,
        _ if need.verified >= need.wanted && !original_in_doubt => Safety::Safe,
        1 => Safety::OneCopy,
        _ => Safety::Short,
    }
}

/// The node that is to take over the object from a draining authority.
pub fn successor<'a>(record: &Record, federation: &'a Federation) -> Option<&'a NodeId> {
    let authority = federation.member(record.meta.authority.as_ref()?)?;
    let successor = authority.drain.as_ref()?.successor.as_ref()?;
    let is_forbidden = record.meta.replication.as_ref().is_some_and(|it| it.allowed == Some(false));
    let is_available = federation.member(successor).is_some_and(is_lasting);
    (is_available && !is_forbidden && !is_blocked(successor, record)).then_some(successor)
}

/// The successor, as long as no copy is on it or on its way there.
pub fn successor_without_copy<'a>(
    record: &Record,
    federation: &'a Federation,
) -> Option<&'a NodeId> {
    let successor = successor(record, federation)?;
    let has_copy =
        record.copy_on(successor).is_some_and(|copy| copy.is_good() || copy.is_under_way());
    if has_copy { None } else { Some(successor) }
}
