//! This module asks the other hosts to try a node that this host cannot reach.
//!
//! The fault may lie with this host's own network. Without a second opinion, a sound node would
//! then be declared offline, and all its copies would be made again elsewhere.

use super::node_handle::NodeHandle;
use crate::cluster::Failure;
use crate::model::command::{Command, Op};
use crate::model::marks::{PINS, Pins};
use crate::model::rpc::TryNode;
use crate::model::unavailable::Unavailable;
use crate::types::{HostName, NodeId, Timestamp};

impl NodeHandle {
    /// Asks the assigner to keep the node on `host`, by adding a pin to the `PINS` mark.
    async fn pin(&self, node: &NodeId, host: HostName) -> Result<(), Failure> {
        let now = Timestamp::now();
        let stored: Option<Pins> = self.store().look_up(|view| view.mark(PINS)).await?;
        let mut pins = stored.clone().unwrap_or_default().in_force(now);
        pins.0.insert(node.clone(), (host, now));
        self.cluster.commit(Command::new(Op::swap_mark(PINS, stored.as_ref(), &pins))).await
    }

    /// Gives true if at least one other host tried the node and none reached it. If a host does reach
    /// the node, the node is handed over to that host.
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
                // That host gave no opinion.
                Ok(None) | Err(_) => {}
            }
        }
        is_confirmed
    }

    /// Hands the node over to a host that has reached it, unless this host can reach it again too.
    async fn hand_to(&self, host: HostName) {
        let federation = self.federation.read();
        let node = &self.fence.node;
        let Some(member) = federation.member(node) else { return };
        // The node may just have come back for everyone, and then this ping closes the breaker.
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
