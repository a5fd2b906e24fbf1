//! This host's way to one Member Node, which the node's member actor, its harvester and its jobs share.
//!
//! Every call goes through the one gate, and every write carries the fence. So a host that has lost the
//! node to another can neither call it nor write in its name, however long its tasks live on.

use std::sync::Arc;

use crate::actors::federation::FederationReader;
use crate::actors::pid::client::PidClient;
use crate::actors::runtime::rpc::RpcClient;
use crate::client::{CallError, Gate, Network, NodeClient, Slots, Transport};
use crate::cluster::{Cluster, Failure};
use crate::model::change::Change;
use crate::model::command::{Command, Fence, Op};
use crate::model::harvest::HarvestChange;
use crate::model::registry::{Member, NodeLimits};
use crate::model::rpc::ChangeRequest;
use crate::rules::federation::Federation;
use crate::store::Store;
use crate::trust::Trust;
use crate::types::{ErrorKind, Pid};

/// What the handles of all nodes are made from.
pub struct NodeHandleFactory {
    pub cluster: Cluster,
    pub federation: FederationReader,
    pub pids: PidClient,
    pub rpc: RpcClient,
    pub trust: Arc<Trust>,
    pub network: Network,
}

pub struct NodeHandle {
    pub cluster: Cluster,
    pub federation: FederationReader,
    pub pids: PidClient,
    /// For asking other hosts to try the node.
    pub rpc: RpcClient,
    pub fence: Fence,
    pub gate: Arc<Gate>,
    pub transport: Transport,
}

impl NodeHandleFactory {
    /// `harvest_workers` bounds the fetches of all this host's nodes together.
    pub fn handle(&self, fence: Fence, limits: NodeLimits, harvest_workers: Slots) -> NodeHandle {
        let may_call = {
            let cluster = self.cluster.clone();
            let fence = fence.clone();
            move || may_call(&cluster, &fence)
        };
        NodeHandle {
            cluster: self.cluster.clone(),
            federation: self.federation.clone(),
            pids: self.pids.clone(),
            rpc: self.rpc.clone(),
            fence,
            gate: Arc::new(Gate::new(limits, harvest_workers, may_call)),
            transport: self.transport(),
        }
    }

    /// A new pool of connections, which calls with whatever certificate is loaded at the time.
    pub fn transport(&self) -> Transport {
        let trust = self.trust.clone();
        Transport::over(self.network.clone(), move || trust.keys().client.clone())
    }
}

fn may_call(cluster: &Cluster, fence: &Fence) -> bool {
    // The lease is read first, because a renewed lease implies that any new assignment has been applied.
    let holds_lease = cluster.may_call_nodes();
    let registry = cluster.store().cached().registry;
    let assignment = registry.assignment.nodes.get(&fence.node);
    holds_lease
        && assignment.is_some_and(|assignment| assignment.since_epoch == fence.epoch)
        && registry.approved(&fence.node).is_some_and(|member| !member.paused)
}

impl NodeHandle {
    pub fn store(&self) -> &Store {
        self.cluster.store()
    }

    /// A client whose calls pass the node's gate.
    pub fn client(&self, member: &Member, federation: &Federation) -> NodeClient {
        let base_url = member.node.base_url.clone();
        let timeout = federation.settings.members.timeout.0;
        let ungated = NodeClient::new(self.transport.clone(), base_url, member.version(), timeout);
        NodeClient { gate: Some(self.gate.clone()), ..ungated }
    }

    /// Commits a command that touches no record, if this host still has the node.
    pub async fn commit(&self, op: Op) -> Result<(), Failure> {
        self.cluster.commit(Command { fence: Some(self.fence.clone()), ..Command::new(op) }).await
    }

    /// A change that counts only while this host has the node.
    pub fn fenced_request(&self, pid: Pid, change: Change) -> ChangeRequest {
        ChangeRequest { fence: Some(self.fence.clone()), ..ChangeRequest::new(pid, change) }
    }

    /// A node that does not take us for its Coordinating Node also hides private objects from its
    /// listing. So a refusal is recorded, and the node is listed in full again later.
    pub async fn note_distrust(&self, error: &CallError) -> Result<(), Failure> {
        let node = self.fence.node.clone();
        let harvests = self.store().cached().harvests;
        let is_known = harvests.get(&node).is_some_and(|harvest| harvest.distrusted.is_some());
        if error.is(ErrorKind::NotAuthorized) && !is_known {
            self.commit(Op::Harvest { node, change: HarvestChange::Distrusted }).await?;
        }
        Ok(())
    }
}
