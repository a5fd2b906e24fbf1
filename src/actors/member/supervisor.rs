//! Supervises this host's share of the member actors, and only while the host may call their nodes.
//! In the actor tree it is named `members`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::actor::MemberActor;
use super::message::MemberMessage;
use super::node_handle::{NodeHandle, NodeHandleFactory};
use crate::actors::runtime::call::Call;
use crate::actors::runtime::mailboxes::MemberMailboxes;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::client::{NodeClient, Slots};
use crate::cluster::LEASE;
use crate::model::command::Fence;
use crate::model::registry::{NodeAssignment, NodeLimits};
use crate::model::reports::actors::Kind;
use crate::model::rpc::TryNode;
use crate::rules::federation::Federation;
use crate::store::Topic;
use crate::types::NodeId;

/// The former host's lease must have run out, and the last second of its rate limit with it.
const TAKEOVER_WAIT: Duration = LEASE.saturating_add(Duration::from_secs(1));

type SupervisorContext = Context<Call<TryNode>>;

struct AssignedNode {
    /// It outlives the node's actor, so that a restart of the actor resets no limit.
    handle: Arc<NodeHandle>,
    may_start_at: Instant,
}

pub struct MemberSupervisor {
    factory: NodeHandleFactory,
    mailboxes: MemberMailboxes,
    assigned: BTreeMap<NodeId, AssignedNode>,
    harvest_workers: Slots,
    /// Each member actor holds a clone while it has jobs under way, so the count says how many do.
    busy_nodes: Arc<()>,
}

fn actor_name(node: &NodeId) -> String {
    format!("member/{node}")
}

impl MemberSupervisor {
    pub fn new(
        factory: NodeHandleFactory,
        mailboxes: MemberMailboxes,
        me: &mut SupervisorContext,
    ) -> Self {
        me.wake_on(factory.cluster.store().subscribe(Topic::Registry));
        me.wake_on(factory.cluster.renewals());
        // After a restart, the actors that are listed there have ended with their former supervisor.
        mailboxes.close_all();
        Self {
            harvest_workers: Slots::new(factory.federation.read().settings.harvest.workers),
            factory,
            mailboxes,
            assigned: BTreeMap::new(),
            busy_nodes: Arc::default(),
        }
    }

    fn stop_actor(&self, me: &mut SupervisorContext, node: &NodeId) {
        self.mailboxes.close(node);
        me.dismiss(&actor_name(node));
    }

    /// A node that has been away and come back has a new epoch, and so counts as lost too.
    fn drop_lost_nodes(&mut self, me: &mut SupervisorContext, federation: &Federation) {
        let is_lost = |node: &NodeId, assigned: &mut AssignedNode| {
            let epoch =
                federation.registry.assignment.nodes.get(node).map(|current| current.since_epoch);
            federation.member(node).is_none() || epoch != Some(assigned.handle.fence.epoch)
        };
        let lost: Vec<_> = self.assigned.extract_if(.., is_lost).collect();
        for (node, _) in lost {
            self.stop_actor(me, &node);
        }
    }

    /// Starts or stops the actor of a node that is assigned to this host.
    async fn serve_node(
        &mut self,
        me: &mut SupervisorContext,
        node: &NodeId,
        assignment: &NodeAssignment,
        limits: NodeLimits,
    ) -> anyhow::Result<()> {
        let assigned = self.assigned.entry(node.clone()).or_insert_with(|| {
            let fence = Fence { node: node.clone(), epoch: assignment.since_epoch };
            let handle = self.factory.handle(fence, limits, self.harvest_workers.clone());
            let wait = if assignment.taken_over { TAKEOVER_WAIT } else { Duration::ZERO };
            AssignedNode { handle: Arc::new(handle), may_start_at: Instant::now() + wait }
        });
        let handle = assigned.handle.clone();
        handle.gate.set_limits(limits);

        let wait = assigned.may_start_at.saturating_duration_since(Instant::now());
        if !wait.is_zero() {
            me.wake_in(wait);
        } else if !self.factory.cluster.may_call_nodes() {
            self.stop_actor(me, node);
        } else if !me.has_child(&actor_name(node)) {
            let busy_nodes = Arc::downgrade(&self.busy_nodes);
            let new_actor =
                move |child: &mut _| MemberActor::new(handle.clone(), busy_nodes.clone(), child);
            let address = me.supervise(actor_name(node), Kind::Member, new_actor).await?;
            self.mailboxes.open(node.clone(), address.recipient(MemberMessage::Call));
        }
        Ok(())
    }

    /// A client without a gate, for a node that another host has. That host's gate accounts for the call.
    /// It is absent if this host's answer should not count.
    fn client_for_second_opinion(&self, node: &NodeId) -> Option<NodeClient> {
        let federation = self.factory.federation.read();
        let member = federation.member(node)?;
        if member.paused || !self.factory.cluster.may_call_nodes() {
            return None;
        }
        let base_url = member.node.base_url.clone();
        let timeout = federation.settings.members.timeout.0;
        Some(NodeClient::new(self.factory.transport(), base_url, member.version(), timeout))
    }
}

impl Actor for MemberSupervisor {
    type Message = Call<TryNode>;

    async fn wake(&mut self, me: &mut SupervisorContext) -> anyhow::Result<()> {
        let cluster = self.factory.cluster.clone();
        let federation = self.factory.federation.read();
        self.harvest_workers.resize(federation.settings.harvest.workers);
        self.drop_lost_nodes(me, &federation);
        for (node, assignment) in &federation.registry.assignment.nodes {
            if assignment.host == *cluster.host()
                && let Some(member) = federation.member(node)
            {
                let limits = member.limits(&federation.settings.members);
                self.serve_node(me, node, assignment, limits).await?;
            }
        }
        // A renewal of the lease wakes this actor, but its running out would not.
        if let Some(lease_left) = LEASE.checked_sub(cluster.out_of_touch_for()) {
            me.wake_in(lease_left);
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut SupervisorContext,
        call: Call<TryNode>,
    ) -> anyhow::Result<()> {
        let TryNode(node) = &call.message;
        match self.client_for_second_opinion(node) {
            Some(client) => {
                me.spawn_detached(call.answer(|_| async move { Some(client.ping().await.is_ok()) }))
            }
            None => call.reply(None),
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({
            "nodes": self.assigned.len(),
            "holds_lease": self.factory.cluster.holds_lease(),
            "fetching": self.harvest_workers.in_use(),
        })
    }
}
