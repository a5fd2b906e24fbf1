//! This module builds the report of the cluster as this host sees it.

use super::Cluster;
use super::links::Link;
use super::membership::RaftMember;
use crate::model::clock::ClockVerdict;
use crate::model::hosts::Fault;
use crate::model::raft::RaftId;
use crate::model::reports::cluster::{ClusterReport, HostReport, Role};
use crate::model::version::ClusterVersion;
use crate::types::HostName;

/// What this host knows of one host, itself or a linked one. The default is a host without a link.
#[derive(Default)]
struct HostState {
    id: Option<RaftId>,
    fault: Option<Fault>,
    clock: ClockVerdict,
    newest_version: Option<ClusterVersion>,
    disk_is_full: bool,
    bytes_in_flight: usize,
}

impl HostState {
    fn of_peer(link: &Link) -> Self {
        let status = link.status();
        Self {
            id: Some(link.peer.id),
            fault: status.fault.clone(),
            clock: status.clock,
            newest_version: Some(link.peer.newest_version),
            disk_is_full: status.disk_is_full,
            bytes_in_flight: link.bytes_in_flight(),
        }
    }

    fn unfitness(&self) -> Option<String> {
        match &self.fault {
            Some(fault) => Some(fault.to_string()),
            None if self.clock.is_contradicted() => Some("its clock is wrong".to_owned()),
            None => None,
        }
    }
}

fn role_of(host: &HostName, member: Option<&RaftMember>, leader: Option<&HostName>) -> Role {
    if leader == Some(host) {
        return Role::Leader;
    }
    match member {
        Some(member) if member.is_voter => Role::Follower,
        Some(_) => Role::Learner,
        None => Role::Expected,
    }
}

impl Cluster {
    fn state_of(&self, host: &HostName, own_disk_is_full: bool) -> HostState {
        if host != self.host() {
            return self.0.links.to(host).map(|link| HostState::of_peer(&link)).unwrap_or_default();
        }
        HostState {
            id: Some(self.0.log.id()),
            fault: self.fault(),
            clock: self.clock().read().verdict,
            newest_version: Some(self.0.config.newest_version()),
            disk_is_full: own_disk_is_full,
            bytes_in_flight: 0,
        }
    }

    pub async fn report(&self) -> crate::store::Result<ClusterReport> {
        let mut addresses = self.known_hosts().await?;
        let raft_members = self.raft_members();
        let metrics = self.metrics();
        let leader = self.leader();
        let registry = self.0.store.cached().registry;
        let mut names: Vec<HostName> = addresses.keys().chain([self.host()]).cloned().collect();
        names.sort();
        names.dedup();
        let own_disk_is_full = self.check_disk().await.is_err();

        let mut hosts = Vec::new();
        for host in names {
            let state = self.state_of(&host, own_disk_is_full);
            let reachable = state.id.is_some();
            let member = raft_members
                .iter()
                .find(|member| member.host == host && state.id.is_none_or(|id| id == member.id));
            let trouble = if !reachable {
                self.0.links.link_errors.lock().get(&host).cloned()
            } else if state.disk_is_full {
                Some("its disk is nearly full".into())
            } else {
                None
            };
            let assignments = registry.assignment.nodes.values();
            hosts.push(HostReport {
                unfit: state.unfitness(),
                newest_version: state.newest_version,
                address: addresses.remove(&host),
                id: state.id.or(member.map(|member| member.id)),
                role: role_of(&host, member, leader.as_ref()),
                reachable,
                lag: member.and_then(|member| member.lag),
                nodes: assignments.filter(|assignment| assignment.host == host).count(),
                bytes_in_flight: state.bytes_in_flight,
                trouble,
                host,
            });
        }
        let last_purged = metrics.purged.map_or(0, |id| id.index);
        Ok(ClusterReport {
            hosts,
            seen_from: self.host().clone(),
            leader,
            term: metrics.current_term,
            version: self.0.store.version(),
            applied: self.0.store.applied_index(),
            log_entries: metrics.last_log_index.unwrap_or(0).saturating_sub(last_purged),
        })
    }
}
