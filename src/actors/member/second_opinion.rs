//! Having other hosts try a node that this one cannot reach, since the fault may lie with this host.

use super::node_handle::NodeHandle;
use crate::cluster::Failure;
use crate::model::command::{Command, Op};
use crate::model::marks::{PINS, Pins};
use crate::model::rpc::TryNode;
use crate::model::unavailable::Unavailable;
use crate::types::{HostName, NodeId, Timestamp};

impl NodeHandle {
    /// Asks the assigner to keep the node on that host.
    async fn pin(&self, node: &NodeId, host: HostName) -> Result<(), Failure> {
        let now = Timestamp::now();
        let stored: Option<Pins> = self.store().look_up(|view| view.mark(PINS)).await?;
        let mut pins = stored.clone().unwrap_or_default().in_force(now);
        pins.0.insert(node.clone(), (host, now));
        self.cluster.commit(Command::new(Op::swap_mark(PINS, stored.as_ref(), &pins))).await
    }

    /// True if other hosts tried the node and none reached it. If one did, that one gets the node.
    pub async fn confirm_outage(&self) -> bool {
        let node = &self.fence.node;
        let mut is_confirmed = false;
        for host in self.cluster.other_voters() {
            // The call counts against the node's limits like one of our own.
            let answer =
                self.gate.run_remote_ping(self.rpc.ask(&host, TryNode(node.clone()))).await;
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
        let (federation, node) = (self.federation.read(), &self.fence.node);
        let Some(member) = federation.member(node) else { return };
        // The node may just have come back for everyone.
        let _ = self.client(member, &federation).ping().await;
        if !self.gate.breaker().is_open() {
            return;
        }
        tracing::warn!(%node, to = %host, "another host reaches a node that this one cannot, and gets it");
        if let Err(cause) = self.pin(node, host).await {
            tracing::warn!(%node, %cause, "the node could not be handed over; it will be tried again");
        }
    }
}
