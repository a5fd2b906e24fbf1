//! Bringing Raft's membership in line with the hosts that should be in it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Context;
use openraft::ChangeMembers;

use super::Cluster;
use crate::model::command::{Command, Op};
use crate::model::hosts::HostAddress;
use crate::model::marks::{ROSTER, Roster};
use crate::model::raft::{Peer, RaftId};
use crate::model::unavailable::Unavailable;
use crate::store::StoreError;
use crate::types::HostName;

/// A learner this close to the leader may vote.
const MAX_LAG_FOR_PROMOTION: u64 = 100;
const STEP_TIMEOUT: Duration = Duration::from_secs(10);

/// One log in Raft's membership.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct RaftMember {
    pub id: RaftId,
    pub host: HostName,
    pub is_voter: bool,
    /// Entries behind the leader, if this host leads and has heard from it.
    pub lag: Option<u64>,
}

#[derive(Debug, PartialEq)]
enum Step {
    Admit(RaftId, HostName),
    Dismiss(RaftId),
    SetVoters(BTreeSet<RaftId>),
    HandOver,
}

/// `present` gives the id of the log on each wanted host that is linked, the leader's included.
fn next_step(
    own: RaftId,
    raft_members: &[RaftMember],
    wanted: &BTreeSet<HostName>,
    present: &BTreeMap<HostName, RaftId>,
) -> Option<Step> {
    let is_superseded =
        |member: &RaftMember| present.get(&member.host).is_some_and(|id| *id != member.id);
    if let Some(member) = raft_members
        .iter()
        .find(|it| !it.is_voter && (!wanted.contains(&it.host) || is_superseded(it)))
    {
        return Some(Step::Dismiss(member.id));
    }
    if let Some((host, id)) =
        present.iter().find(|(_, id)| raft_members.iter().all(|member| member.id != **id))
    {
        return Some(Step::Admit(*id, host.clone()));
    }
    let is_ready = |member: &&RaftMember| {
        !member.is_voter
            && present.contains_key(&member.host)
            && member.lag.is_some_and(|lag| lag <= MAX_LAG_FOR_PROMOTION)
    };
    let ready: Vec<&RaftMember> = raft_members.iter().filter(is_ready).collect();
    let voters = || raft_members.iter().filter(|member| member.is_voter);
    // The vote of a lost log is given up only together with a new one, so the quorum never shrinks.
    let stays = |member: &&RaftMember| {
        wanted.contains(&member.host) && ready.iter().all(|successor| successor.host != member.host)
    };
    let next: BTreeSet<RaftId> =
        voters().filter(stays).chain(ready.iter().copied()).map(|member| member.id).collect();
    let reachable = present.values().filter(|id| next.contains(id)).count();
    // Two voters can lose neither, so a host that stands alone waits for the third.
    let is_halfway = voters().count() == 1 && next.len() == 2 && wanted.len() > 2;
    if next == voters().map(|member| member.id).collect()
        || reachable * 2 <= next.len()
        || is_halfway
    {
        return None;
    }
    Some(if next.contains(&own) { Step::SetVoters(next) } else { Step::HandOver })
}

impl Cluster {
    async fn roster(&self) -> crate::store::Result<Roster> {
        match self.0.store.read(|view| view.mark(ROSTER)).await {
            // A damaged host changes no membership, but needs its links in order to be refilled.
            Err(StoreError::Damaged(_)) => Ok(Roster::default()),
            read => read.map(Option::unwrap_or_default),
        }
    }

    pub async fn change_roster(&self, change: impl Fn(&mut Roster)) -> Result<(), Unavailable> {
        loop {
            let stored: Option<Roster> =
                self.0.store.read(|view| view.mark(ROSTER)).await.map_err(Unavailable::other)?;
            let mut roster = stored.clone().unwrap_or_default();
            change(&mut roster);
            // Refused only if another change came between.
            if self
                .propose(Command::once(Op::swap_mark(ROSTER, stored.as_ref(), &roster)))
                .await?
                .is_ok()
            {
                return Ok(());
            }
        }
    }

    /// Removed by an operator, and no longer needed for the vote that makes it so.
    pub(super) async fn is_removed(&self, host: &HostName) -> anyhow::Result<bool> {
        Ok(self.roster().await?.removed.contains(host)
            && self.raft_members().iter().all(|member| member.host != *host))
    }

    /// Every host that is or should be in the cluster. This host's own file has the last word on addresses.
    pub(super) async fn known_hosts(
        &self,
    ) -> crate::store::Result<BTreeMap<HostName, HostAddress>> {
        let (roster, members) = (self.roster().await?, self.metrics().membership_config);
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

    pub(super) fn peer(&self, host: &HostName, hosts: &BTreeMap<HostName, HostAddress>) -> Peer {
        Peer {
            name: host.clone(),
            address: hosts.get(host).map(HostAddress::to_string).unwrap_or_default(),
        }
    }

    pub(super) async fn reconcile_membership(&self) -> anyhow::Result<()> {
        let began = std::time::Instant::now();
        loop {
            self.found_if_due(began.elapsed()).await?;
            if self.is_leader() && self.check_disk().await.is_err() {
                self.transfer_leadership().await;
            }
            if self.is_leader() && self.holds_lease() && self.is_fit() {
                let stepped = tokio::time::timeout(STEP_TIMEOUT, self.step())
                    .await
                    .context("no majority agreed in time");
                if let Err(cause) = stepped.flatten() {
                    tracing::warn!(%cause, "a change of membership will be tried again");
                }
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    async fn step(&self) -> anyhow::Result<()> {
        let (raft, own, metrics) = (&self.0.raft, self.0.log.id(), self.metrics());
        let (hosts, removed) = (self.known_hosts().await?, self.roster().await?.removed);
        if let [_, unfinished] = metrics.membership_config.get_joint_config().as_slice() {
            return Ok(raft.change_membership(unfinished.clone(), false).await.map(drop)?);
        }
        // A host that began alone had neither name nor address for others to use.
        let as_known = metrics.membership_config.get_node(&own);
        if as_known.is_some_and(|peer| peer.name != *self.host() || peer.address.is_empty()) {
            let renamed = ChangeMembers::SetNodes([(own, self.peer(self.host(), &hosts))].into());
            return Ok(raft.change_membership(renamed, false).await.map(drop)?);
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
        let step = next_step(own, &self.raft_members(), &wanted, &present);
        // The roster may just have been found damaged.
        let Some(step) = step.filter(|_| self.is_fit()) else { return Ok(()) };
        tracing::info!(?step, "changing the cluster's membership");
        match step {
            // A restored state is in no log entry, so a newcomer must always start from a snapshot.
            Step::Admit(..) if metrics.purged.is_none() => {
                self.compact_to(self.0.store.applied_index()).await?
            }
            Step::Admit(id, host) => {
                drop(raft.add_learner(id, self.peer(&host, &hosts), false).await?)
            }
            Step::Dismiss(id) => {
                drop(raft.change_membership(ChangeMembers::RemoveNodes([id].into()), false).await?)
            }
            Step::SetVoters(voters) => drop(raft.change_membership(voters, false).await?),
            Step::HandOver => self.transfer_leadership().await,
        }
        Ok(())
    }

    /// If this host leads, has the most current other voter that is fit for it take over, and waits until it has.
    pub async fn transfer_leadership(&self) {
        let is_fit = |member: &RaftMember| {
            member.is_voter
                && self.0.links.to(&member.host).is_some_and(|link| {
                    link.peer.id == member.id && link.has_room() && link.is_fit()
                })
        };
        let successor = self
            .raft_members()
            .into_iter()
            .filter(is_fit)
            .filter_map(|member| Some((member.lag?, member.id)))
            .min();
        let Some((_, successor)) = successor.filter(|_| self.is_leader()) else { return };
        tracing::info!("handing over the leadership");
        let mut leadership = self.leadership();
        if self.0.raft.trigger().transfer_leader(successor).await.is_ok() {
            let taken_over =
                leadership.wait_for(|now| now.own_term.is_none() && now.leader.is_some());
            let _ = tokio::time::timeout(Duration::from_secs(3), taken_over).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seats as (id, host, is a voter, lag); the leader is 1 on host a.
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
        assert_eq!(step(&THREE, "a b c", &present), Some(Step::Admit(9, "c".parse().unwrap())));
        let learning = |lag| [THREE.as_slice(), &[(9, "c", false, lag)]].concat();
        assert_eq!(step(&learning(5000), "a b c", &present), None);
        assert_eq!(step(&learning(3), "a b c", &present), Some(Step::SetVoters([1, 2, 9].into())));
        assert_eq!(step(&learning(3), "a b c", &[("a", 1), ("c", 10)]), Some(Step::Dismiss(9)));
    }

    #[test]
    fn an_absent_host_keeps_its_vote_and_no_removal_costs_the_majority() {
        assert_eq!(step(&THREE, "a b c", &[("a", 1), ("b", 2)]), None);
        assert_eq!(
            step(&THREE, "a b", &[("a", 1), ("b", 2)]),
            Some(Step::SetVoters([1, 2].into()))
        );
        assert_eq!(step(&THREE, "a c", &[("a", 1)]), None);
        assert_eq!(step(&THREE, "b c", &[("b", 2), ("c", 3)]), Some(Step::HandOver));
    }
}
