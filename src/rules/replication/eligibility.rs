//! This module decides whether one node may take a copy of one object, and from which source. If the
//! node may not, it says why.

use std::cmp::Reverse;

use super::need::is_blocked;
use crate::model::counters::Counter;
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::reports::objects::Need;
use crate::rules::federation::Federation;
use crate::types::{Node, NodeId, ServiceName, Timestamp};

/// Why a node cannot take a copy. Operators read these texts, in which "it" is the node.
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
    BackingOff(Timestamp),
    #[error("it failed to make the copy and now refuses the identifier")]
    Stuck,
}

impl RuledOut {
    /// Whether the node as a whole is out of use for a while.
    pub fn is_absence(&self) -> bool {
        matches!(self, Self::Paused | Self::Down | Self::Unreconciled | Self::Suspected)
    }

    /// Whether the reason may end without a change to any policy.
    pub fn is_passing(&self) -> bool {
        self.is_absence() || matches!(self, Self::BackingOff(_) | Self::NoSource)
    }
}

/// The node from which `target` should fetch its copy, or why `target` may take none. What became of
/// earlier copies on `target` is left to [`past_objection`].
pub fn source_for(
    target: &Member,
    record: &Record,
    federation: &Federation,
) -> Result<NodeId, RuledOut> {
    check_target(target, record, federation)?;
    let mut sources = sources(record, federation);
    sources.retain(|copy| can_fetch_from(&target.node, &copy.node, federation));
    if sources.is_empty() {
        return Err(RuledOut::NoSource);
    }
    sources.retain(|copy| target.node.policy.allows_node(&copy.node));
    if sources.is_empty() {
        return Err(RuledOut::NoAllowedSource);
    }
    // A failed copy may have been the source's fault, so each failure moves on to the next source.
    let failures: usize = record.copies.iter().map(|copy| copy.failures as usize).sum();
    Ok(sources[failures % sources.len()].node.clone())
}

/// Gives the first reason against the node itself. The order matters: reasons that end by themselves
/// come last, so that nothing waits for a node that could not take the object anyway.
fn check_target(target: &Member, record: &Record, federation: &Federation) -> Result<(), RuledOut> {
    let node = &target.node;
    let meta = &record.meta;
    if record.is_authority(&node.id) {
        return Err(RuledOut::Authority);
    }
    if is_blocked(&node.id, record) {
        return Err(RuledOut::Blocked);
    }
    if !target.is_approved() {
        return Err(RuledOut::NotApproved);
    }
    if !node.replicate {
        return Err(RuledOut::NotReplicating);
    }
    if node.version_of(ServiceName::Replication).is_none() {
        return Err(RuledOut::NoService);
    }
    if target.drain.is_some() {
        return Err(RuledOut::Draining);
    }

    if let Some(limit) = node.policy.max_object_size
        && meta.size > limit
    {
        return Err(RuledOut::TooLarge(limit));
    }
    if !node.policy.allows_format(&meta.format) {
        return Err(RuledOut::Format);
    }
    if meta.authority.as_ref().is_some_and(|authority| !node.policy.allows_node(authority)) {
        return Err(RuledOut::AuthorityNotAllowed);
    }
    // A copy under way is already counted in the space that is used.
    let is_under_way = record.copy_on(&node.id).is_some_and(ObjectCopy::is_under_way);
    let free = free_space(target, federation, if is_under_way { meta.size } else { 0 });
    if meta.size > free {
        return Err(RuledOut::NoSpace(free));
    }

    if target.paused {
        return Err(RuledOut::Paused);
    }
    if !target.is_up() {
        return Err(RuledOut::Down);
    }
    if target.unreconciled.is_some() {
        return Err(RuledOut::Unreconciled);
    }
    if target.suspected.is_some() {
        return Err(RuledOut::Suspected);
    }
    Ok(())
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
    let Some(target) = federation.member(target) else { return false };
    target.node.policy.allows_node(source)
        && can_fetch_from(&target.node, source, federation)
        && sources(record, federation).iter().any(|copy| copy.node == *source)
}

/// What the node's own entry in the replica list says against asking it.
pub fn past_objection(copy: Option<&ObjectCopy>, now: Timestamp) -> Result<(), RuledOut> {
    match copy.map(|copy| &copy.state) {
        None => Ok(()),
        Some(CopyState::Failed { retry_at: None, .. }) => Err(RuledOut::Stuck),
        Some(CopyState::Failed { retry_at: Some(at), .. }) if now < *at => {
            Err(RuledOut::BackingOff(*at))
        }
        Some(CopyState::Failed { .. }) => Ok(()),
        Some(CopyState::Invalidated { .. } | CopyState::Deleting(_) | CopyState::Superseded) => {
            Err(RuledOut::HoldsBadCopy)
        }
        Some(_) => Err(RuledOut::Holds),
    }
}

/// A node that the object's policy prefers, and that has no copy yet.
pub struct PreferredNode<'a> {
    pub node: &'a NodeId,
    /// What keeps the node from taking a copy just now. This is always a reason that may pass.
    pub obstacle: Option<RuledOut>,
}

impl PreferredNode<'_> {
    /// Whether the node as a whole is out of use for a while.
    pub fn is_away(&self) -> bool {
        self.obstacle.as_ref().is_some_and(RuledOut::is_absence)
    }
}

/// The preferred nodes that should be among the holders and are not. A policy that asks for two copies
/// has two places, which go to its preferred nodes in order. A node that can never take the object
/// leaves its place to the next. A copy that is only queued does not count.
pub fn preferred_without_copy<'a>(
    record: &Record,
    federation: &'a Federation,
) -> Vec<PreferredNode<'a>> {
    let preferred = match &record.meta.replication {
        Some(policy) if !policy.preferred.is_empty() => &policy.preferred,
        _ => return Vec::new(),
    };
    let mut places = Need::of(record, federation).asked();
    let mut lacking = Vec::new();
    for member in preferred.iter().filter_map(|node| federation.member(node)) {
        if places == 0 {
            break;
        }
        let node = &member.node.id;
        let copy = record.copy_on(node).filter(|copy| !copy.is_queued());
        let past = past_objection(copy, federation.now).err();
        let present = source_for(member, record, federation).err();
        // A copy on such a node would not count as a replica, even if the node had one.
        if matches!(present, Some(RuledOut::Authority | RuledOut::Blocked | RuledOut::Draining)) {
            continue;
        }
        if past == Some(RuledOut::Holds) {
            places -= 1;
        } else if past.iter().chain(&present).all(RuledOut::is_passing) {
            lacking.push(PreferredNode { node, obstacle: present.or(past) });
            places -= 1;
        }
    }
    lacking
}

/// The copies from which others may be made, the most recently verified first. Our own comes last.
pub fn sources<'a>(record: &'a Record, federation: &Federation) -> Vec<&'a ObjectCopy> {
    let serves = |node: &NodeId| {
        federation.is_cn(node) || federation.member(node).is_some_and(Member::is_callable)
    };
    let mut sources: Vec<&ObjectCopy> =
        record.copies.iter().filter(|copy| copy.may_be_source() && serves(&copy.node)).collect();
    sources.sort_by_key(|copy| (federation.is_cn(&copy.node), Reverse(copy.verified)));
    sources
}

/// What is left of the node's `spaceAllocated`, not counting `already_counted` bytes as used.
pub fn free_space(member: &Member, federation: &Federation, already_counted: u64) -> u64 {
    let used = federation.counters.get(&Counter::ReplicaBytes(member.node.id.clone()));
    let allocated = member.node.policy.space_allocated;
    allocated.map_or(u64::MAX, |space| space.saturating_sub(used.saturating_sub(already_counted)))
}
