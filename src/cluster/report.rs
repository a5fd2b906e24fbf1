//! The cluster as this host sees it.

use super::Cluster;
use crate::model::reports::cluster::{ClusterReport, HostReport, Role};
use crate::types::HostName;

impl Cluster {
    pub async fn report(&self) -> crate::store::Result<ClusterReport> {
        let (mut addresses, raft_members, metrics) =
            (self.known_hosts().await?, self.raft_members(), self.metrics());
        let (links, leader, registry) =
            (&self.0.links, self.leader(), self.0.store.cached().registry);
        let mut names: Vec<HostName> = addresses.keys().chain([self.host()]).cloned().collect();
        names.sort();
        names.dedup();
        let has_room = self.check_disk().await.is_ok();
        let report = |host: HostName| {
            let link = links.to(&host);
            let id = if host == *self.host() {
                Some(metrics.id)
            } else {
                link.as_ref().map(|it| it.peer.id)
            };
            let member = raft_members
                .iter()
                .find(|member| member.host == host && id.is_none_or(|id| id == member.id));
            let role = match member {
                _ if leader.as_ref() == Some(&host) => Role::Leader,
                Some(member) if member.is_voter => Role::Follower,
                Some(_) => Role::Learner,
                None => Role::Expected,
            };
            let is_full =
                link.as_ref().map_or(host == *self.host() && !has_room, |it| !it.has_room());
            let unlinked = links.link_errors.lock().get(&host).filter(|_| id.is_none()).cloned();
            let (fault, clock, newest_version) = match &link {
                _ if host == *self.host() => (
                    self.fault(),
                    self.clock().read().verdict,
                    Some(self.0.config.newest_version()),
                ),
                Some(link) => (
                    link.status().fault.clone(),
                    link.status().clock,
                    Some(link.peer.newest_version),
                ),
                None => Default::default(),
            };
            let wrong_clock = clock.is_contradicted().then(|| "its clock is wrong".to_owned());
            HostReport {
                unfit: fault.map(|fault| fault.to_string()).or(wrong_clock),
                newest_version,
                address: addresses.remove(&host),
                id: id.or(member.map(|member| member.id)),
                role,
                reachable: id.is_some(),
                lag: member.and_then(|member| member.lag),
                nodes: registry
                    .assignment
                    .nodes
                    .values()
                    .filter(|assignment| assignment.host == host)
                    .count(),
                bytes_in_flight: link.map_or(0, |link| link.bytes_in_flight()),
                trouble: unlinked.or(is_full.then(|| "its disk is nearly full".into())),
                host,
            }
        };
        Ok(ClusterReport {
            hosts: names.into_iter().map(report).collect(),
            seen_from: self.host().clone(),
            leader,
            term: metrics.current_term,
            version: self.0.store.version(),
            applied: self.0.store.applied_index(),
            log_entries: metrics
                .last_log_index
                .unwrap_or(0)
                .saturating_sub(metrics.purged.map_or(0, |id| id.index)),
        })
    }
}
