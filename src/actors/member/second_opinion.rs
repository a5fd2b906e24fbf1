//! Having other hosts try a node that this one cannot reach, since the fault may lie with this host.

use super::node_handle::NodeHandle;
use crate::actors::runtime::hub::Hub;
use crate::client::NodeClient;
use crate::cluster::Failure;
use crate::model::command::{Command, Op};
use crate::model::marks::{PINS, Pins};
use crate::model::rpc::Letter;
use crate::model::unavailable::Unavailable;
use crate::types::{HostName, NodeId, Timestamp};

impl Hub {
    /// Whether the node answers this host. Absent if this host's word should not count.
    pub async fn try_node(&self, node: &NodeId) -> Option<bool> {
        let federation = self.federation();
        let member = federation.member(node).filter(|member| !member.paused)?;
        if !self.cluster.may_call_nodes() {
            return None;
        }
        let transport = self.transport();
        let timeout = federation.settings.members.timeout.0;
        let client =
            NodeClient::new(transport, member.node.base_url.clone(), member.version(), timeout);
        Some(client.ping().await.is_ok())
    }

    async fn pin(&self, node: &NodeId, host: HostName) -> Result<(), Failure> {
        let now = Timestamp::now();
        let stored: Option<Pins> = self.store.look_up(|view| view.mark(PINS)).await?;
        let mut pins = stored.clone().unwrap_or_default().in_force(now);
        pins.0.insert(node.clone(), (host, now));
        self.commit(Command::new(Op::swap_mark(PINS, stored.as_ref(), &pins))).await
    }
}

impl NodeHandle {
    /// True if other hosts tried the node and none reached it. If one did, that one gets the node.
    pub async fn confirm_outage(&self) -> bool {
        let (hub, node) = (&self.hub, &self.fence.node);
        let letter = Letter::TryNode(node.clone());
        let mut is_confirmed = false;
        for host in hub.cluster.other_voters() {
            // The call counts against the node's limits like one of our own.
            let answer = self.gate.lend(hub.ask::<Option<bool>>(&host, &letter)).await;
            match answer.map_err(Unavailable::other).flatten() {
                Ok(Some(true)) => {
                    self.hand_to(host).await;
                    return false;
                }
                Ok(Some(false)) => is_confirmed = true,
                Ok(None) | Err(_) => {}
            }
        }
        is_confirmed
    }

    async fn hand_to(&self, host: HostName) {
        let (federation, node) = (self.hub.federation(), &self.fence.node);
        let Some(member) = federation.member(node) else { return };
        // The node may just have come back for everyone.
        let _ = self.client(member, &federation).ping().await;
        if !self.gate.breaker().is_open() {
            return;
        }
        tracing::warn!(%node, to = %host, "another host reaches a node that this one cannot, and gets it");
        if let Err(cause) = self.hub.pin(node, host).await {
            tracing::warn!(%node, %cause, "the node could not be handed over; it will be tried again");
        }
    }
}
