//! The leader brings Raft's membership in line with the hosts that should be in it, one step at a
//! time. A new host joins as a learner, and becomes a voter when it has caught up.
//!
//! A Raft id belongs to a log and not to a host. A host that has lost its log has also forgotten
//! its votes, so it returns under a new id, which replaces the old one as a voter.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use openraft::ChangeMembers;
use tracing::Level;

use super::Cluster;
use super::last_error::LastError;
use super::links::Link;
use crate::model::command::{Command, Op};
use crate::model::hosts::HostAddress;
use crate::model::marks::{ROSTER, Roster};
use crate::model::raft::{Peer, RaftId};
use crate::model::unavailable::Unavailable;
use crate::store::StoreError;
use crate::types::HostName;

/// A learner that is at most this many entries behind the leader may become a voter.
const MAX_LAG_FOR_PROMOTION: u64 = 100;
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
const RECONCILE_INTERVAL: Duration = Duration::from_millis(100);
const LEADERSHIP_TRANSFER_TIMEOUT: Duration = Duration::from_secs(3);

/// A voter or a learner. A host appears twice while its new log is replacing its old one.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct RaftMember {
    pub id: RaftId,
    pub host: HostName,
    pub is_voter: bool,
    /// Entries behind the leader, if this host leads and has heard from it.
    pub lag: Option<u64>,
}

/// One change of membership. The names of the variants appear in the host's log output.
#[derive(Debug, PartialEq)]
enum Step {
    /// Add a learner.
    AddLearner(RaftId, HostName),
    /// Remove a learner.
    RemoveLearner(RaftId),
    SetVoters(BTreeSet<RaftId>),
    /// Transfer the leadership, because the leader itself is to stop being a voter.
    TransferLeadership,
}

/// Chooses the next change, if one is needed and safe. `present` has the id of the log on each
/// wanted host that is linked and has no fault, and that of the leader if it is wanted.
fn next_step(
    own: RaftId,
    raft_members: &[RaftMember],
    wanted: &BTreeSet<HostName>,
    present: &BTreeMap<HostName, RaftId>,
) -> Option<Step> {
    let is_superseded =
        |member: &RaftMember| present.get(&member.host).is_some_and(|id| *id != member.id);
    for learner in raft_members.iter().filter(|member| !member.is_voter) {
        if !wanted.contains(&learner.host) || is_superseded(learner) {
            return Some(Step::RemoveLearner(learner.id));
        }
    }
    for (host, id) in present {
        if raft_members.iter().all(|member| member.id != *id) {
            return Some(Step::AddLearner(*id, host.clone()));
        }
    }

    let current: BTreeSet<RaftId> =
        raft_members.iter().filter(|member| member.is_voter).map(|member| member.id).collect();
    let next = next_voters(raft_members, wanted, present);
    let reachable = present.values().filter(|id| next.contains(id)).count();
    let has_majority = reachable * 2 > next.len();
    // A cluster of two voters survives the loss of neither, so a sole voter waits for the third.
    let is_halfway = current.len() == 1 && next.len() == 2 && wanted.len() > 2;
    if next == current || !has_majority || is_halfway {
        return None;
    }
    Some(if next.contains(&own) { Step::SetVoters(next) } else { Step::TransferLeadership })
}

/// The learners that have caught up, and the wanted voters that none of those learners replaces.
fn next_voters(
    raft_members: &[RaftMember],
    wanted: &BTreeSet<HostName>,
    present: &BTreeMap<HostName, RaftId>,
) -> BTreeSet<RaftId> {
    let is_ready = |member: &&RaftMember| {
        !member.is_voter
            && present.contains_key(&member.host)
            && member.lag.is_some_and(|lag| lag <= MAX_LAG_FOR_PROMOTION)
    };
    let promoted: Vec<&RaftMember> = raft_members.iter().filter(is_ready).collect();
    let mut next: BTreeSet<RaftId> = promoted.iter().map(|learner| learner.id).collect();
    for voter in raft_members.iter().filter(|member| member.is_voter) {
        // A lost log stays a voter until its host's new log takes over, so the quorum never shrinks.
        let is_replaced = promoted.iter().any(|learner| learner.host == voter.host);
        if wanted.contains(&voter.host) && !is_replaced {
            next.insert(voter.id);
        }
    }
    next
}

impl Cluster {
    async fn roster(&self) -> crate::store::Result<Roster> {
        match self.0.store.read(|view| view.mark(ROSTER)).await {
            // A damaged host changes no membership, but needs its links in order to be refilled.
            Err(StoreError::Damaged(_)) => Ok(Roster::default()),
            read => read.map(Option::unwrap_or_default),
        }
    }

    /// Commits a change to the roster. If another change comes between, `change` is called again.
    pub async fn change_roster(&self, change: impl Fn(&mut Roster)) -> Result<(), Unavailable> {
        loop {
            let stored: Option<Roster> =
                self.0.store.read(|view| view.mark(ROSTER)).await.map_err(Unavailable::other)?;
            let mut roster = stored.clone().unwrap_or_default();
            change(&mut roster);
            let swap = Command::once(Op::swap_mark(ROSTER, stored.as_ref(), &roster));
            // The swap is refused only if the roster has changed since it was read.
            if self.propose(swap).await?.is_ok() {
                return Ok(());
            }
        }
    }

    /// Whether an operator has removed the host, and it has left Raft's membership too. Until it
    /// has left, its vote may be needed to commit its own removal.
    pub(super) async fn is_removed(&self, host: &HostName) -> anyhow::Result<bool> {
        Ok(self.roster().await?.removed.contains(host)
            && self.raft_members().iter().all(|member| member.host != *host))
    }

    /// Every host that is or should be in the cluster. Where addresses differ, this host's
    /// configuration wins over the roster, and the roster over Raft's membership.
    pub(super) async fn known_hosts(
        &self,
    ) -> crate::store::Result<BTreeMap<HostName, HostAddress>> {
        let roster = self.roster().await?;
        let members = self.metrics().membership_config;
        let parsed = |(_, peer): (_, &Peer)| Some((peer.name.clone(), peer.address.parse().ok()?));
        let mut hosts: BTreeMap<HostName, HostAddress> =
            members.nodes().filter_map(parsed).collect();
        for (host, address) in roster.added.into_iter().chain(self.0.config.hosts.clone()) {
            if hosts.contains_key(&host) || !roster.removed.contains(&host) {
                hosts.insert(host, address);
            }
        }
        Ok(hosts)
    }

    pub(super) fn raft_members(&self) -> Vec<RaftMember> {
        let metrics = self.metrics();
        let voters: BTreeSet<RaftId> = metrics.membership_config.voter_ids().collect();
        let member = |(id, peer): (&RaftId, &Peer)| {
            let matched = metrics.replication.as_ref().and_then(|all| *all.get(id)?);
            let lag = matched
                .zip(metrics.last_log_index)
                .map(|(matched, last)| last.saturating_sub(matched.index));
            let host = if *id == metrics.id { self.host() } else { &peer.name }.clone();
            RaftMember { id: *id, host, is_voter: voters.contains(id), lag }
        };
        metrics.membership_config.nodes().map(member).collect()
    }

    pub(super) fn voters(&self) -> Vec<RaftMember> {
        self.raft_members().into_iter().filter(|member| member.is_voter).collect()
    }

    /// The link to the member's host, provided that the host still has the member's log.
    pub(super) fn link_to_member(&self, member: &RaftMember) -> Option<Arc<Link>> {
        self.0.links.to(&member.host).filter(|link| link.peer.id == member.id)
    }

    pub(super) fn peer(&self, host: &HostName, hosts: &BTreeMap<HostName, HostAddress>) -> Peer {
        Peer {
            name: host.clone(),
            address: hosts.get(host).map(HostAddress::to_string).unwrap_or_default(),
        }
    }

    /// Runs on every host that has links. It founds the cluster when that is due, and on the leader
    /// it changes the membership. A leader whose disk is nearly full transfers the leadership.
    pub(super) async fn reconcile_membership(&self) -> anyhow::Result<()> {
        let began = std::time::Instant::now();
        let mut last_error = LastError::default();
        loop {
            self.found_if_due(began.elapsed()).await?;
            if self.is_leader() && self.check_disk().await.is_err() {
                self.transfer_leadership().await;
            }
            if self.is_leader() && self.holds_lease() && self.is_fit() {
                let stepped = tokio::time::timeout(STEP_TIMEOUT, self.step())
                    .await
                    .context("no majority agreed in time");
                match stepped.flatten() {
                    Ok(()) => last_error.succeeded(),
                    Err(cause) => last_error.failed("a change of membership", Level::WARN, cause),
                }
            }
            tokio::time::sleep(RECONCILE_INTERVAL).await;
        }
    }

    /// Makes at most one change to the membership.
    async fn step(&self) -> anyhow::Result<()> {
        let own = self.0.log.id();
        let metrics = self.metrics();
        let hosts = self.known_hosts().await?;
        let removed = self.roster().await?.removed;
        // A joint configuration is a change of voters that was left half done.
        if let [_, new_voters] = metrics.membership_config.get_joint_config().as_slice() {
            return self.change_membership(new_voters.clone()).await;
        }
        // A host that began alone had neither name nor address for others to use.
        let own_entry = metrics.membership_config.get_node(&own);
        if own_entry.is_some_and(|peer| peer.name != *self.host() || peer.address.is_empty()) {
            let renamed = ChangeMembers::SetNodes([(own, self.peer(self.host(), &hosts))].into());
            return self.change_membership(renamed).await;
        }
        let wanted: BTreeSet<HostName> =
            hosts.keys().filter(|host| !removed.contains(*host)).cloned().collect();
        let id_on = |host: &HostName| {
            if host == self.host() {
                return Some(own);
            }
            self.0.links.to(host).filter(|link| link.is_sound()).map(|link| link.peer.id)
        };
        let present = wanted.iter().filter_map(|host| Some((host.clone(), id_on(host)?))).collect();
        let Some(step) = next_step(own, &self.raft_members(), &wanted, &present) else {
            return Ok(());
        };
        // Reading the roster may just have revealed damage, and then the step rests on an empty one.
        if !self.is_fit() {
            return Ok(());
        }
        // A transfer logs itself, and only if there is a voter to take over.
        if !matches!(step, Step::TransferLeadership) {
            tracing::info!(?step, "changing the cluster's membership");
        }
        match step {
            // A state that was restored from a backup is in no log entry, so a new learner must
            // start from a snapshot. Raft sends one only if the log's first entries are purged.
            Step::AddLearner(..) if metrics.purged.is_none() => {
                self.compact_to(self.0.store.applied_index()).await?
            }
            Step::AddLearner(id, host) => {
                let wait_until_caught_up = false;
                self.0.raft.add_learner(id, self.peer(&host, &hosts), wait_until_caught_up).await?;
            }
            Step::RemoveLearner(id) => {
                self.change_membership(ChangeMembers::RemoveNodes([id].into())).await?
            }
            Step::SetVoters(voters) => self.change_membership(voters).await?,
            Step::TransferLeadership => self.transfer_leadership().await,
        }
        Ok(())
    }

    async fn change_membership(
        &self,
        change: impl Into<ChangeMembers<RaftId, Peer>>,
    ) -> anyhow::Result<()> {
        let retain_as_learners = false;
        self.0.raft.change_membership(change, retain_as_learners).await?;
        Ok(())
    }

    /// If this host leads, transfers the leadership to the most current of the other voters that
    /// are fit and have room on their disks. Waits a short while for that voter to take over.
    pub async fn transfer_leadership(&self) {
        let may_lead = |voter: &RaftMember| {
            self.link_to_member(voter).is_some_and(|link| link.has_room() && link.is_fit())
        };
        let candidates = self.voters().into_iter().filter(may_lead);
        let least_behind = candidates.filter_map(|voter| Some((voter.lag?, voter.id))).min();
        let Some((_lag, next_leader)) = least_behind else { return };
        if !self.is_leader() {
            return;
        }
        tracing::info!("handing over the leadership");
        let mut leadership = self.leadership();
        if self.0.raft.trigger().transfer_leader(next_leader).await.is_ok() {
            let taken_over =
                leadership.wait_for(|now| now.own_term.is_none() && now.leader.is_some());
            if tokio::time::timeout(LEADERSHIP_TRANSFER_TIMEOUT, taken_over).await.is_err() {
                tracing::warn!("no other host took over the leadership in time");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Members are given as (id, host, is a voter, lag). The leader is 1, on host a.
    fn step(
        raft_members: &[(RaftId, &str, bool, u64)],
        wanted: &str,
        present: &[(&str, RaftId)],
    ) -> Option<Step> {
        let host = |name: &str| name.parse::<HostName>().unwrap();
        let raft_members: Vec<RaftMember> = raft_members
            .iter()
            .map(|&(id, name, is_voter, lag)| RaftMember {
                id,
                host: host(name),
                is_voter,
                lag: Some(lag),
            })
            .collect();
        next_step(
            1,
            &raft_members,
            &wanted.split(' ').map(host).collect(),
            &present.iter().map(|&(name, id)| (host(name), id)).collect(),
        )
    }

    const THREE: [(RaftId, &str, bool, u64); 3] =
        [(1, "a", true, 0), (2, "b", true, 0), (3, "c", true, 0)];

    #[test]
    fn a_wiped_host_learns_first_and_then_takes_over_its_old_vote() {
        let present = [("a", 1), ("b", 2), ("c", 9)];
        assert_eq!(
            step(&THREE, "a b c", &present),
            Some(Step::AddLearner(9, "c".parse().unwrap()))
        );
        let learning = |lag| [THREE.as_slice(), &[(9, "c", false, lag)]].concat();
        assert_eq!(step(&learning(5000), "a b c", &present), None);
        assert_eq!(step(&learning(3), "a b c", &present), Some(Step::SetVoters([1, 2, 9].into())));
        assert_eq!(
            step(&learning(3), "a b c", &[("a", 1), ("c", 10)]),
            Some(Step::RemoveLearner(9))
        );
    }

    #[test]
    fn an_absent_host_keeps_its_vote_and_no_removal_costs_the_majority() {
        assert_eq!(step(&THREE, "a b c", &[("a", 1), ("b", 2)]), None);
        assert_eq!(
            step(&THREE, "a b", &[("a", 1), ("b", 2)]),
            Some(Step::SetVoters([1, 2].into()))
        );
        assert_eq!(step(&THREE, "a c", &[("a", 1)]), None);
        assert_eq!(step(&THREE, "b c", &[("b", 2), ("c", 3)]), Some(Step::TransferLeadership));
    }
}
