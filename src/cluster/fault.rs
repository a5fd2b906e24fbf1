//! This module says what a host may still do when it has a fault or a wrong clock. `recovery.rs`
//! mends the fault.

use super::Cluster;
use crate::model::hosts::Fault;
use crate::model::unavailable::Unavailable;
use crate::types::HostName;

impl Cluster {
    /// What is wrong with this host's own data, if anything.
    pub fn fault(&self) -> Option<Fault> {
        self.0.links.condition.fault()
    }

    /// The host withdraws at once, and stays withdrawn through restarts until it is refilled.
    pub(super) async fn note_grave_fault(&self, fault: Fault) {
        let condition = &self.0.links.condition;
        if condition.is_grave() {
            return;
        }
        condition.note_grave(fault.clone());
        if let Err(cause) = self.0.log.change_meta(|meta| meta.fault = Some(fault)).await {
            tracing::warn!(%cause, "this host's fault could not be written down");
        }
    }

    pub(super) fn is_only_voter(&self) -> bool {
        match self.voters().as_slice() {
            [only] => only.host == *self.host() || self.0.config.hosts.is_empty(),
            // The host could not read its membership, so only the configuration can tell.
            [] => self.0.config.hosts.is_empty(),
            _ => false,
        }
    }

    pub fn other_voters(&self) -> Vec<HostName> {
        let hosts = self.voters().into_iter().map(|voter| voter.host);
        hosts.filter(|host| host != self.host()).collect()
    }

    /// A damaged host that is the whole cluster goes on answering from its sound rows, provided that
    /// it has applied every write that it ever acknowledged.
    pub(super) fn serves_alone_despite_damage(&self) -> bool {
        let condition = &self.0.links.condition;
        let has_every_write = condition.was_replayed || self.0.confirmed.borrow().is_some();
        let is_only_damaged = matches!(self.fault(), Some(Fault::Damaged(_)));
        has_every_write && is_only_damaged && self.is_only_voter()
    }

    /// Whether the node list and the formats may be served, as they are even without a majority.
    pub fn check_registry(&self) -> Result<(), Unavailable> {
        let condition = &self.0.links.condition;
        if condition.is_withdrawn() && !self.serves_alone_despite_damage() {
            let is_only_behind = !condition.is_grave() && !condition.has_spare_log;
            return if is_only_behind { Ok(()) } else { Err(Unavailable::Unfit) };
        }
        // An empty list from a host that waits for its snapshot would be a wrong one.
        let has_joined = self.0.log.cluster().is_some_and(|founder| founder != self.0.log.id());
        if self.0.store.applied_index() == 0 && (has_joined || self.0.links.is_refilling()) {
            return Err(Unavailable::NoMajority);
        }
        Ok(())
    }

    /// Whether this host may ask for a write, wherever the leader is.
    pub fn check_may_propose(&self) -> Result<(), Unavailable> {
        if self.clock().read().verdict.is_contradicted() {
            return Err(Unavailable::WrongClock);
        }
        let is_withdrawn = self.0.links.condition.is_withdrawn();
        if is_withdrawn || (self.fault().is_some() && self.is_only_voter()) {
            return Err(Unavailable::Unfit);
        }
        Ok(())
    }

    /// Whether this host may decide things: lead, or call Member Nodes.
    pub fn is_fit(&self) -> bool {
        self.fault().is_none() && !self.clock().read().verdict.is_contradicted()
    }

    /// Whether this host is a voter in the committed membership, and in both halves of a joint one.
    /// The loss of another host cannot take such a vote away again.
    pub fn is_voter(&self) -> bool {
        let metrics = self.metrics();
        let voters = metrics.committed_membership_config.get_joint_config();
        !voters.is_empty() && voters.iter().all(|config| config.contains(&metrics.id))
    }

    /// Says why a load balancer should not send callers here, if there is a reason.
    pub async fn check_ready(&self) -> Result<(), Unavailable> {
        if self.fault().is_some() {
            return Err(Unavailable::Unfit);
        }
        self.check_may_propose()?;
        if !self.holds_lease() || !self.try_catch_up().await {
            return Err(Unavailable::other("this host is not in step with a majority"));
        }
        if !self.is_voter() {
            return Err(Unavailable::other("this host does not vote yet"));
        }
        Ok(())
    }
}
