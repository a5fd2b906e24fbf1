//! This module starts and stops Raft and the cluster's background tasks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use openraft::async_runtime::WatchReceiver;
use openraft::{Raft, SnapshotPolicy};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::config::ClusterConfig;
use super::links::Links;
use super::machine::Machine;
use super::network::RaftConnector;
use super::opening::Opened;
use super::{Cluster, Inner, MAX_QUEUED_PROPOSALS, MAX_QUEUED_READERS, Proposal, Reader};
use crate::model::raft::Types;
use crate::store::blocking;
use crate::types::NodeId;

fn raft_config(config: &ClusterConfig) -> anyhow::Result<Arc<openraft::Config>> {
    let millis = |span: Duration| span.as_millis() as u64;
    let raft_config = openraft::Config {
        heartbeat_interval: millis(config.heartbeat.0),
        election_timeout_min: millis(config.election_timeout.0),
        election_timeout_max: millis(config.election_timeout.0) * 3 / 2,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A host whose log was rolled back learns that from a greeting and withdraws. It returns
        // under a new id, so Raft never needs to accept a log that has shrunk.
        allow_log_reversion: Some(false),
        // `compaction.rs` decides when to checkpoint the state and purge the log.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        ..Default::default()
    };
    Ok(Arc::new(raft_config.validate().context("[cluster] has timers that cannot work")?))
}

/// Raft applies what is known to be committed before this returns.
pub(super) async fn start_raft(
    config: &ClusterConfig,
    node: &NodeId,
    Opened { store, log, condition }: Opened,
) -> anyhow::Result<(Raft<Types, Machine>, Arc<Links>)> {
    let log_to_stamp = if condition.has_spare_log { None } else { Some(log.clone()) };
    let machine = Machine { store: store.clone(), log: log_to_stamp };
    let links = Arc::new(Links::open(config, node.clone(), log.clone(), store, condition).await?);
    let raft =
        Raft::new(log.id(), raft_config(config)?, RaftConnector(links.clone()), log, machine)
            .await
            .context("the log and the state in the data folder cannot be opened together")?;
    Ok((raft, links))
}

impl Cluster {
    /// Starts Raft and the background tasks. If Raft meets damage in the store as it starts, it is
    /// started again on an empty state, so that the host can report the damage and be refilled.
    pub async fn start(
        config: ClusterConfig,
        node: NodeId,
        opened: Opened,
        min_free_bytes: u64,
    ) -> anyhow::Result<Self> {
        let store = opened.store.clone();
        let cluster_id = opened.log.cluster();
        let started_empty = store.applied_index() == 0;
        let (raft, links) = match start_raft(&config, &node, opened).await {
            Err(_) if store.alarm().damage().is_some() => {
                let store = store.clone();
                let opened = blocking(move || Opened::without_state(&store, cluster_id)).await?;
                start_raft(&config, &node, opened).await?
            }
            started => started?,
        };
        anyhow::ensure!(
            links.store.version() <= config.newest_version(),
            "the cluster is at version {} already, so cluster.max_version cannot be lower",
            links.store.version()
        );
        let (cluster, proposal_queue, reader_queue) =
            Self::assemble(config, raft, links, started_empty, min_free_bytes);
        cluster.join_or_found().await?;
        tokio::spawn(cluster.clone().follow_leadership());
        tokio::spawn(cluster.clone().batch_proposals(proposal_queue));
        tokio::spawn(cluster.clone().share_barriers(reader_queue));
        tokio::spawn(cluster.clone().renew_lease());
        if !cluster.0.links.condition.has_spare_log {
            tokio::spawn(cluster.clone().run_compaction());
            tokio::spawn(cluster.clone().raise_version_when_supported());
            if cluster.tls().is_some() {
                tokio::spawn(cluster.clone().save_observations_periodically());
            }
        }
        Ok(cluster)
    }

    /// Also returns the queues of proposals and of readers, which the caller must have served.
    pub(super) fn assemble(
        config: ClusterConfig,
        raft: Raft<Types, Machine>,
        links: Arc<Links>,
        started_empty: bool,
        min_free_bytes: u64,
    ) -> (Self, mpsc::Receiver<Proposal>, mpsc::Receiver<Reader>) {
        let (proposals, proposal_queue) = mpsc::channel(MAX_QUEUED_PROPOSALS);
        let (readers, reader_queue) = mpsc::channel(MAX_QUEUED_READERS);
        let cluster = Self(Arc::new(Inner {
            raft,
            config,
            store: links.store.clone(),
            log: links.log.clone(),
            links,
            leadership: watch::Sender::default(),
            confirmed: watch::Sender::default(),
            started_empty,
            started: Instant::now(),
            min_free_bytes,
            had_room: Default::default(),
            proposals,
            readers,
            incoming_snapshot: tokio::sync::Mutex::default(),
            profile: Default::default(),
            other_profiles: Default::default(),
        }));
        (cluster, proposal_queue, reader_queue)
    }

    /// Returns only if the log or the state can no longer be written, and says why. Damage is not
    /// such a failure: `recover` deals with that.
    pub async fn failure(&self) -> String {
        let cause = self.raft_failure().await;
        if self.fault().is_some() {
            std::future::pending::<()>().await;
        }
        cause
    }

    async fn raft_failure(&self) -> String {
        let mut metrics = self.0.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return fatal.to_string();
            }
            if metrics.changed().await.is_err() {
                return "the consensus task ended".into();
            }
        }
    }

    /// Stops Raft and saves the state, so that the next start has little of the log to replay.
    pub async fn stop(&self) {
        let _ = self.0.raft.shutdown().await;
        if self.0.links.condition.has_spare_log {
            return;
        }
        // If this fails, the next start only knows a little less.
        if self.tls().is_some()
            && let Err(cause) = self.save_observations().await
        {
            tracing::warn!(%cause, "the other hosts' progress could not be written down");
        }
        let store = self.0.store.clone();
        if let Err(cause) = blocking(move || store.checkpoint()).await {
            tracing::warn!(%cause, "the last checkpoint failed; the log will be replayed");
        }
    }
}
