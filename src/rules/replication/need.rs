//! How many copies an object should have, and which of its copies count.

use crate::model::record::{ObjectCopy, Record, Safety};
use crate::model::registry::Member;
use crate::model::reports::objects::{Basis, Need};
use crate::rules::federation::Federation;
use crate::types::NodeId;

/// What the schema's documentation gives a policy that names no number.
const REPLICAS_IF_UNSTATED: u32 = 3;

impl Need {
    pub fn of(record: &Record, federation: &Federation) -> Self {
        let defaults = &federation.settings.replication;
        let (basis, asked) = match &record.meta.replication {
            Some(policy) if policy.allowed == Some(false) => (Basis::Forbidden, 0),
            Some(policy) => {
                let number = policy.number_replicas.map(|number| number.max(0).unsigned_abs());
                (Basis::OwnPolicy, number.unwrap_or(REPLICAS_IF_UNSTATED))
            }
            None if record.meta.size > defaults.default_max_size.0 => {
                (Basis::TooLargeForDefault, 0)
            }
            None => (Basis::DefaultPolicy, defaults.default_replicas),
        };
        // A paused node gets no second look, and a repair must not wait for one.
        let awaits_second_look = |copy: &ObjectCopy| {
            copy.is_doubted() && federation.member(&copy.node).is_some_and(|member| !member.paused)
        };
        let original_stands = record.original().is_some_and(|copy| {
            // An original on a node that has just returned is given the time to be checked.
            let lasting = federation.member(&copy.node).is_some_and(is_lasting);
            lasting && (copy.is_good() || copy.is_under_way() || awaits_second_look(copy))
        });
        let stands_in_for_original = basis != Basis::Forbidden && !original_stands;
        let counted = |wanted: &dyn Fn(&ObjectCopy) -> bool| {
            let copies = record.copies.iter();
            copies
                .filter(|copy| wanted(copy) && counts_as_replica(copy, record, federation))
                .count() as u32
        };
        Self {
            basis,
            wanted: asked.saturating_add(stands_in_for_original.into()),
            stands_in_for_original,
            verified: counted(&ObjectCopy::is_good),
            under_way: counted(&ObjectCopy::is_under_way),
            doubted: counted(&awaits_second_look),
        }
    }

    /// What the policy itself asks for.
    pub fn asked(&self) -> u32 {
        self.wanted - u32::from(self.stands_in_for_original)
    }

    pub fn counted(&self) -> u32 {
        self.verified + self.under_way + self.doubted
    }

    /// Copies still to be ordered.
    pub fn shortfall(&self) -> u32 {
        self.wanted.saturating_sub(self.counted())
    }
}

fn is_lasting(member: &Member) -> bool {
    !member.is_offline() && member.drain.is_none()
}

pub fn is_blocked(node: &NodeId, record: &Record) -> bool {
    record.meta.replication.as_ref().is_some_and(|policy| policy.blocked.contains(node))
}

/// Whether the copy's node lets it count toward the policy, whatever its state.
pub fn counts_as_replica(copy: &ObjectCopy, record: &Record, federation: &Federation) -> bool {
    let Some(member) = federation.member(&copy.node) else { return false };
    let is_unproven = copy.is_good() && awaits_check_after_return(copy, member);
    is_lasting(member)
        && !record.is_authority(&copy.node)
        && !is_blocked(&copy.node, record)
        && !is_unproven
}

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
    let heir = authority.drain.as_ref()?.successor.as_ref()?;
    let forbidden = record.meta.replication.as_ref().is_some_and(|it| it.allowed == Some(false));
    let willing = federation.member(heir).is_some_and(is_lasting);
    (willing && !forbidden && !is_blocked(heir, record)).then_some(heir)
}

/// The successor, as long as no copy is on it or on its way there.
pub fn successor_without_copy<'a>(
    record: &Record,
    federation: &'a Federation,
) -> Option<&'a NodeId> {
    let is_served = |copy: &ObjectCopy| copy.is_good() || copy.is_under_way();
    successor(record, federation).filter(|heir| !record.copy_on(heir).is_some_and(is_served))
}
