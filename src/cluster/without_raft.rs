//! This is the simulator's cluster: one host that always leads, and whose proposals go straight to
//! `apply`.

use std::sync::Arc;
use std::time::Duration;

use openraft::Raft;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::condition::Condition;
use super::config::ClusterConfig;
use super::lifecycle::start_raft;
use super::links::Links;
use super::log::RaftLog;
use super::machine::Machine;
use super::opening::open;
use super::{Cluster, Leadership, Proposal};
use crate::model::command::{Command, EncodedCommand, Op, Receipt};
use crate::model::marks::Applied;
use crate::model::raft::Types;
use crate::model::version::ClusterVersion;
use crate::store::{DataFolder, EntryToApply, Store};
use crate::types::NodeId;

/// A Raft that was never initialised and has stopped, with its empty log. A `Cluster` has to hold
/// both, but on this path it only ever reads their metrics, so all simulated hosts share one.
pub struct IdleRaft {
    raft: Raft<Types, Machine>,
    log: RaftLog,
}

impl IdleRaft {
    /// Blocks.
    pub fn new(folder: DataFolder) -> anyhow::Result<Self> {
        let opened = open(folder, 1 << 20, false)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        runtime.block_on(async {
            let config = ClusterConfig::default();
            let (raft, links) = start_raft(&config, &NodeId::default_cn(), opened).await?;
            raft.shutdown().await?;
            Ok(Self { raft, log: links.log.clone() })
        })
    }

    /// The cluster commits nothing once the future that comes with it is dropped.
    pub async fn cluster_on(
        &self,
        store: Store,
    ) -> anyhow::Result<(Cluster, impl Future<Output = ()> + use<>)> {
        let config = ClusterConfig::default();
        let raise = Command::new(Op::RaiseVersion(ClusterVersion::NEWEST));
        apply(&store, vec![raise.encode(store.version())?]);
        let condition = Condition::new(store.alarm().clone(), None);
        let links =
            Links::open(&config, NodeId::default_cn(), self.log.clone(), store.clone(), condition);
        let links = Arc::new(links.await?);
        let leader = Some(config.host.clone());
        let (cluster, proposals, _) = Cluster::assemble(config, self.raft.clone(), links, false, 0);
        let leadership = Leadership { leader, own_term: Some(1), is_sole_voter: true };
        cluster.0.leadership.send_replace(leadership);
        cluster.0.confirmed.send_replace(Some(Instant::now()));
        Ok((cluster, apply_proposals(store, proposals)))
    }
}

fn apply(store: &Store, commands: Vec<EncodedCommand>) -> Vec<Receipt> {
    let index = store.applied_index() + 1;
    let entry = EntryToApply { index, leader: (1, 1), commands };
    store.apply(&[entry], &Applied { index, position: Vec::new() }).unwrap().remove(0)
}

async fn apply_proposals(store: Store, mut queue: mpsc::Receiver<Proposal>) {
    let mut batch = Vec::new();
    while queue.recv_many(&mut batch, usize::MAX).await > 0 {
        // A real commit takes a while, during which the records that others have read become stale.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1..4))).await;
        let (commands, replies): (Vec<_>, Vec<_>) =
            batch.drain(..).map(|proposal| (proposal.command, proposal.reply)).unzip();
        for (reply, receipt) in replies.into_iter().zip(apply(&store, commands)) {
            let _ = reply.send(Ok(receipt));
        }
    }
}
