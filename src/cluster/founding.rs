//! This module decides when a host with an empty log may found a cluster, rather than wait to be
//! taken into one.
//!
//! An empty log alone is not reason enough. The host may have been wiped while its cluster lives
//! on, and founding would then make a second cluster.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::ensure;

use super::Cluster;
use crate::model::raft::{Peer, RaftId};
use crate::model::rpc::Hello;

/// If a running cluster knows this host, its hosts will have connected within this time.
const LISTEN_BEFORE_STARTING_ALONE: Duration = Duration::from_secs(2);

/// The hosts to found the cluster with, if this one is to found it now. `may_be_alone` is the
/// operator's word that a restored host need not wait for the other listed hosts.
fn founders<'a>(
    own: &'a Hello,
    heard: &'a [Hello],
    has_listened: bool,
    may_be_alone: bool,
) -> Option<Vec<&'a Hello>> {
    let all = || heard.iter().chain([own]);
    let has_a_cluster = |hello: &Hello| {
        hello.cluster.is_some()
            || hello.fault.is_some()
            || (hello.is_refilling && !hello.is_restored)
    };
    if all().any(has_a_cluster) {
        return None;
    }
    // Of the hosts that were restored from a backup, the first by name founds the cluster alone.
    let first_restored = all().filter(|hello| hello.is_restored).map(|hello| &hello.host).min();
    if let Some(first) = first_restored {
        // A host that is away may still have the cluster, and then there would be two.
        let are_all_there = own.listed.iter().all(|host| all().any(|hello| hello.host == *host));
        let is_due = has_listened && (are_all_there || may_be_alone);
        return if *first == own.host && is_due { Some(vec![own]) } else { None };
    }
    let is_ours_to_found =
        own.listed.first() == Some(&own.host) && (own.listed.len() > 1 || has_listened);
    if !is_ours_to_found {
        return None;
    }
    // Every listed host must be there, be empty and have the same list. Otherwise two wiped hosts
    // could start over without the third.
    let mut founders = Vec::new();
    for host in &own.listed {
        founders.push(all().find(|hello| hello.host == *host && hello.listed == own.listed)?);
    }
    Some(founders)
}

impl Cluster {
    /// Called at the start. Resumes the cluster that the log belongs to, or founds a cluster of one
    /// if no hosts are listed. Otherwise the host waits, and `found_if_due` decides later.
    pub(super) async fn join_or_found(&self) -> anyhow::Result<()> {
        let log = &self.0.log;
        let config = &self.0.config;
        if self.0.links.condition.has_spare_log {
            return Ok(());
        }
        if config.may_found_alone && !self.0.links.hello().is_restored {
            tracing::warn!("--alone has no effect, since this host was not restored from a backup");
        }
        if self.0.raft.is_initialized().await? {
            return self.resume_membership().await;
        }
        if log.cluster() == Some(log.id()) {
            // An earlier founding was cut short.
            log.set_cluster(None).await?;
        }
        if config.hosts.is_empty() {
            let hello = self.0.links.hello();
            ensure!(
                !hello.is_refilling || hello.is_restored,
                "this host is being refilled by its cluster, but [cluster.hosts] is empty"
            );
            self.found(&[&self.0.links.hello()]).await?;
        } else if self.0.links.hello().is_restored {
            tracing::warn!(
                "this host was restored, and waits for the other listed hosts unless it was started with --alone; if one still has its cluster's data, it joins that and drops the backup's"
            );
        }
        Ok(())
    }

    /// Checks that the configuration fits the stored membership. A sole voter then starts an
    /// election without waiting for its election timer.
    async fn resume_membership(&self) -> anyhow::Result<()> {
        let config = &self.0.config;
        let own = self.0.log.id();
        let members =
            self.0.raft.with_raft_state(|state| state.membership_state.effective().clone()).await?;
        let is_alone = members.voter_ids().eq([own]);
        if is_alone {
            // The name is not checked, since a host that began alone may take another later.
            return self.elect_self().await;
        }
        ensure!(
            !config.hosts.is_empty(),
            "the data folder belongs to a cluster, but [cluster.hosts] is empty"
        );
        if let Some(owner) = members.get_node(&own) {
            ensure!(
                owner.name == config.host,
                "the data folder is that of {}, and this host is {}: empty it, and the cluster refills it",
                owner.name,
                config.host
            );
        }
        Ok(())
    }

    /// A sole voter needs no other host to be elected. But if others are listed, its folder may be a
    /// copy from before they joined, and they must have the chance to say so first.
    async fn elect_self(&self) -> anyhow::Result<()> {
        if self.0.links.has_waited_for_greetings() && self.fault().is_none() {
            return Ok(self.0.raft.trigger().elect(false).await?);
        }
        self.0.raft.runtime_config().elect(false);
        let cluster = self.clone();
        tokio::spawn(async move {
            while !cluster.0.links.has_waited_for_greetings() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            if !cluster.0.links.condition.is_grave() {
                cluster.0.raft.runtime_config().elect(true);
                // If Raft has stopped, the host hears of that elsewhere.
                let _ = cluster.0.raft.trigger().elect(false).await;
            }
        });
        Ok(())
    }

    pub(super) async fn found_if_due(&self, listened_for: Duration) -> anyhow::Result<()> {
        let own = self.0.links.hello();
        let heard = self.0.links.heard();
        let has_listened = listened_for >= LISTEN_BEFORE_STARTING_ALONE;
        match founders(&own, &heard, has_listened, self.0.config.may_found_alone) {
            Some(founders) => self.found(&founders).await,
            None => Ok(()),
        }
    }

    async fn found(&self, founders: &[&Hello]) -> anyhow::Result<()> {
        tracing::info!(hosts = founders.len(), "founding the cluster");
        let raft_members: BTreeMap<RaftId, Peer> = founders
            .iter()
            .map(|founder| (founder.id, self.peer(&founder.host, &self.0.config.hosts)))
            .collect();
        // A cluster's id is that of its founder's log.
        self.0.log.set_cluster(Some(self.0.log.id())).await?;
        Ok(self.0.raft.initialize(raft_members).await?)
    }
}
