//! Whether one node may take a copy of one object, from where, and if not, why not.

use std::cmp::Reverse;

use super::need::is_blocked;
use crate::model::counters::Counter;
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::reports::objects::Need;
use crate::rules::federation::Federation;
use crate::types::{Node, NodeId, ServiceName, Timestamp};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RuledOut {
    #[error("it is the object's authoritative node")]
    Authority,
    #[error("the object's policy blocks it")]
    Blocked,
    #[error("it is not approved")]
    NotApproved,
    #[error("it takes no replicas (replicate=\"false\")")]
    NotReplicating,
    #[error("it does not offer MNReplication")]
    NoService,
    #[error("it is draining")]
    Draining,
    #[error("it is paused")]
    Paused,
    #[error("it is down")]
    Down,
    #[error("it is sent nothing until a full harvest has compared its listing")]
    Unreconciled,
    #[error("it is suspected of losing copies")]
    Suspected,
    #[error("the object is larger than its maxObjectSize of {0} bytes")]
    TooLarge(u64),
    #[error("the object's format is not in its allowedObjectFormat")]
    Format,
    #[error("the object's authoritative node is not in its allowedNode")]
    AuthorityNotAllowed,
    #[error("only {0} bytes of its spaceAllocated are free")]
    NoSpace(u64),
    #[error("no good copy is on a node that is up and that it can fetch from")]
    NoSource,
    #[error("no good copy is on a node in its allowedNode")]
    NoAllowedSource,
    #[error("it already has a copy, or one is on its way")]
    Holds,
    #[error("it holds a bad copy")]
    HoldsBadCopy,
    #[error("its last copy failed; it may be asked again at {0}")]
    Resting(Timestamp),
    #[error("it failed to make the copy and now refuses the identifier")]
    Stuck,
}

impl RuledOut {
    /// Whether the node as a whole is out of use for a while.
    pub fn is_absence(&self) -> bool {
        matches!(self, Self::Paused | Self::Down | Self::Unreconciled | Self::Suspected)
    }

    /// Whether it may end with no change to any policy.
    pub fn is_passing(&self) -> bool {
        self.is_absence() || matches!(self, Self::Resting(_) | Self::NoSource)
    }
}

/// The source for a copy on `target`, going by the node and the object's policy alone.
pub fn source_for(
    target: &Member,
    record: &Record,
    federation: &Federation,
) -> Result<NodeId, RuledOut> {
    let (node, meta) = (&target.node, &record.meta);
    let policy = &node.policy;
    let size_limit = policy.max_object_size.unwrap_or(u64::MAX);
    // A copy under way is already counted in what is used.
    let reserved =
        record.copy_on(&node.id).filter(|copy| copy.is_under_way()).map_or(0, |_| meta.size);
    let free = free_space(target, federation, reserved);
    let objections = [
        (record.is_authority(&node.id), RuledOut::Authority),
        (is_blocked(&node.id, record), RuledOut::Blocked),
        (!target.is_approved(), RuledOut::NotApproved),
        (!node.replicate, RuledOut::NotReplicating),
        (node.version_of(ServiceName::Replication).is_none(), RuledOut::NoService),
        (target.drain.is_some(), RuledOut::Draining),
        (meta.size > size_limit, RuledOut::TooLarge(size_limit)),
        (!policy.allows_format(&meta.format), RuledOut::Format),
        (!meta.authority.iter().all(|id| policy.allows_node(id)), RuledOut::AuthorityNotAllowed),
        (meta.size > free, RuledOut::NoSpace(free)),
        (target.paused, RuledOut::Paused),
        (!target.is_up(), RuledOut::Down),
        (target.unreconciled.is_some(), RuledOut::Unreconciled),
        (target.suspected.is_some(), RuledOut::Suspected),
    ];
    if let Some((_, reason)) = objections.into_iter().find(|(holds, _)| *holds) {
        return Err(reason);
    }
    let mut sources = sources(record, federation);
    sources.retain(|copy| can_fetch_from(node, &copy.node, federation));
    if sources.is_empty() {
        return Err(RuledOut::NoSource);
    }
    sources.retain(|copy| policy.allows_node(&copy.node));
    // A failure may have been the source's fault, so each one moves on to the next source.
    let failures: usize = record.copies.iter().map(|copy| copy.failures as usize).sum();
    let source = sources.get(failures % sources.len().max(1)).ok_or(RuledOut::NoAllowedSource)?;
    Ok(source.node.clone())
}

/// Metacat fetches only from a node that lists MNRead, which a Coordinating Node does not.
fn can_fetch_from(target: &Node, source: &NodeId, federation: &Federation) -> bool {
    !(target.is_metacat() && federation.is_cn(source))
}

/// Whether a source that was chosen earlier will still do.
pub fn may_serve(
    source: &NodeId,
    target: &NodeId,
    record: &Record,
    federation: &Federation,
) -> bool {
    let suits = |it: &Node| it.policy.allows_node(source) && can_fetch_from(it, source, federation);
    federation.member(target).is_some_and(|member| suits(&member.node))
        && sources(record, federation).iter().any(|copy| copy.node == *source)
}

/// What the node's own entry in the replica list says against asking it.
pub fn past_objection(copy: Option<&ObjectCopy>, now: Timestamp) -> Result<(), RuledOut> {
    match copy.map(|copy| &copy.state) {
        None => Ok(()),
        Some(CopyState::Failed { retry_at: None, .. }) => Err(RuledOut::Stuck),
        Some(CopyState::Failed { retry_at: Some(at), .. }) if now < *at => {
            Err(RuledOut::Resting(*at))
        }
        Some(CopyState::Failed { .. }) => Ok(()),
        Some(CopyState::Invalidated { .. } | CopyState::Deleting(_) | CopyState::Superseded) => {
            Err(RuledOut::HoldsBadCopy)
        }
        Some(_) => Err(RuledOut::Holds),
    }
}

/// The preferred nodes that should be among the holders and are not, each with what keeps it from
/// taking a copy just now. One that can never take the object leaves its place to the next.
pub fn preferred_without_copy<'a>(
    record: &Record,
    federation: &'a Federation,
) -> Vec<(&'a NodeId, Option<RuledOut>)> {
    let Some(policy) = record.meta.replication.as_ref().filter(|it| !it.preferred.is_empty())
    else {
        return Vec::new();
    };
    let mut places = Need::of(record, federation).asked();
    let mut lacking = Vec::new();
    for member in policy.preferred.iter().filter_map(|node| federation.member(node)) {
        if places == 0 {
            break;
        }
        let node = &member.node.id;
        let copy = record.copy_on(node).filter(|it| !matches!(it.state, CopyState::Queued { .. }));
        let past = past_objection(copy, federation.now).err();
        let present = source_for(member, record, federation).err();
        match (past, present) {
            (_, Some(RuledOut::Authority | RuledOut::Blocked | RuledOut::Draining)) => continue,
            (Some(RuledOut::Holds), _) => {}
            (past, present) if past.iter().chain(&present).all(RuledOut::is_passing) => {
                lacking.push((node, present.or(past)));
            }
            _ => continue,
        }
        places -= 1;
    }
    lacking
}

/// The copies that others may be made from, best first. Ours is the last resort.
pub fn sources<'a>(record: &'a Record, federation: &Federation) -> Vec<&'a ObjectCopy> {
    let serves = |node: &NodeId| {
        federation.is_cn(node) || federation.member(node).is_some_and(Member::is_callable)
    };
    let mut sources: Vec<&ObjectCopy> =
        record.copies.iter().filter(|copy| copy.may_be_source() && serves(&copy.node)).collect();
    sources.sort_by_key(|copy| (federation.is_cn(&copy.node), Reverse(copy.verified)));
    sources
}

pub fn free_space(member: &Member, federation: &Federation, already_counted: u64) -> u64 {
    let used = federation.counters.get(&Counter::ReplicaBytes(member.node.id.clone()));
    let allocated = member.node.policy.space_allocated;
    allocated.map_or(u64::MAX, |space| space.saturating_sub(used.saturating_sub(already_counted)))
}
