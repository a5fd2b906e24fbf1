//! This module applies the changes that operators and member actors make to a registered node.

use super::registration::clash;
use crate::model::registry::{Member, NodeChange, Outage, Registry};
use crate::types::{ApiError, ErrorKind, NodeId, Timestamp};

impl NodeChange {
    /// What an operator's "resume" means for this node. It ends one thing at a time, so that ending a
    /// pause does not call off a drain.
    pub fn resuming(member: &Member) -> Option<Self> {
        match member {
            // For a node that is not approved, `apply` refuses the change and says why.
            Member { paused: true, .. } | Member { approved: None, .. } => Some(Self::Resume),
            Member { suspected: Some(_), .. } => Some(Self::Believe),
            Member { drain: Some(_), .. } => Some(Self::EndDrain),
            _ => None,
        }
    }

    /// The node's entry after this change.
    pub fn apply(
        &self,
        id: &NodeId,
        registry: &Registry,
        now: Timestamp,
    ) -> Result<Member, ApiError> {
        let mut member = registry.member(id)?.clone();
        match self {
            Self::Approve => {
                member.node = member.proposed.take().unwrap_or(member.node);
                let others = registry.all_approved().map(|other| &other.node);
                if let Some(flaw) = clash(&member.node, others, |_| true) {
                    return Err(ErrorKind::InvalidRequest.because(flaw));
                }
                member.approved.get_or_insert(now);
            }
            _ if !member.is_approved() => {
                return Err(ErrorKind::InvalidRequest.because(format!("{id} is not approved yet")));
            }
            Self::Pause => member.paused = true,
            Self::Resume => member.paused = false,
            Self::Believe => {
                member.suspected = None;
                member.believed_until = Some(now + Member::BELIEVED_FOR);
            }
            Self::EndDrain => member.drain = None,
            Self::Audit => member.audit_asked = Some(now),
            Self::Drain { successor } => {
                if let Some(successor) = successor {
                    check_successor(id, successor, registry)?;
                }
                member.begin_drain(successor.clone(), now);
            }
            Self::Down { cause } => {
                let first = || Outage { since: now, cause: String::new(), offline: false };
                member.down.get_or_insert_with(first).cause.clone_from(cause);
            }
            Self::Offline => {
                if let Some(outage) = &mut member.down {
                    outage.offline = true;
                }
            }
            Self::Up => {
                if member.down.take().is_some_and(|outage| outage.offline) {
                    member.returned = Some(now);
                }
            }
            Self::Suspect if member.is_believed(now) => {}
            Self::Suspect => member.suspected = member.suspected.or(Some(now)),
            Self::Trust => member.suspected = None,
            Self::Reconciled => member.unreconciled = None,
            Self::ServerCertificate(end) => member.server_certificate = Some(*end),
            Self::ClientCertificate(end) => member.client_certificate = Some(*end),
        }
        Ok(member)
    }
}

pub fn check_successor(
    id: &NodeId,
    successor: &NodeId,
    registry: &Registry,
) -> Result<(), ApiError> {
    let member = registry.member(successor)?;
    if successor == id || !member.is_approved() || member.drain.is_some() {
        let rule = "a successor must be another approved node that is not draining";
        return Err(ErrorKind::InvalidRequest.because(format!("{successor} will not do: {rule}")));
    }
    Ok(())
}
