//! This host's way to one Member Node, which the node's member actor, its harvester and its jobs share.

use std::sync::Arc;

use crate::actors::runtime::hub::Hub;
use crate::client::{CallError, Gate, NodeClient, Transport};
use crate::cluster::Failure;
use crate::model::change::Change;
use crate::model::command::{Command, Fence, Op};
use crate::model::harvest::HarvestChange;
use crate::model::registry::{Member, NodeLimits};
use crate::model::rpc::ChangeRequest;
use crate::rules::federation::Federation;
use crate::types::{ErrorKind, Pid};

/// This host's way to one node.
#[derive(Clone)]
pub struct NodeHandle {
    pub hub: Arc<Hub>,
    pub fence: Fence,
    pub gate: Arc<Gate>,
    pub transport: Transport,
}

impl NodeHandle {
    pub fn new(hub: &Arc<Hub>, fence: Fence, limits: NodeLimits) -> Self {
        let is_ours = {
            let (cluster, store, fence) = (hub.cluster.clone(), hub.store.clone(), fence.clone());
            move || {
                // In this order: a renewed lease implies that any new assignment has been applied.
                let may_call = cluster.may_call_nodes();
                let registry = store.cached().registry;
                let post = registry.assignment.nodes.get(&fence.node);
                may_call
                    && post.is_some_and(|post| post.since_epoch == fence.epoch)
                    && registry.approved(&fence.node).is_some_and(|member| !member.paused)
            }
        };
        let gate = Arc::new(Gate::new(limits, hub.harvest_workers.clone(), is_ours));
        Self { hub: hub.clone(), fence, gate, transport: hub.transport() }
    }

    pub fn client(&self, member: &Member, federation: &Federation) -> NodeClient {
        let (base_url, timeout) =
            (member.node.base_url.clone(), federation.settings.members.timeout.0);
        NodeClient {
            gate: Some(self.gate.clone()),
            ..NodeClient::new(self.transport.clone(), base_url, member.version(), timeout)
        }
    }

    pub async fn commit(&self, op: Op) -> Result<(), Failure> {
        self.hub.commit(Command { fence: Some(self.fence.clone()), ..Command::new(op) }).await
    }

    pub fn order(&self, pid: Pid, change: Change) -> ChangeRequest {
        let mut order = ChangeRequest::new(pid, change);
        order.fence = Some(self.fence.clone());
        order
    }

    /// A node that does not take us for its CN also hides private objects from its listing.
    pub async fn note_distrust(&self, error: &CallError) -> Result<(), Failure> {
        let node = self.fence.node.clone();
        let is_known =
            self.hub.store.cached().harvests.get(&node).is_some_and(|it| it.distrusted.is_some());
        if error.is(ErrorKind::NotAuthorized) && !is_known {
            self.commit(Op::Harvest { node, change: HarvestChange::Distrusted }).await?;
        }
        Ok(())
    }
}
