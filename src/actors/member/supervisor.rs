//! Supervises this host's share of the member actors, and only while it may call their nodes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::actor::MemberActor;
use super::node_handle::NodeHandle;
use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::cluster::LEASE;
use crate::model::command::Fence;
use crate::model::reports::actors::Kind;
use crate::store::Topic;
use crate::types::NodeId;

/// The former host's lease must have run out, and the last second of its rate limit with it.
const TAKEOVER_WAIT: Duration = LEASE.saturating_add(Duration::from_secs(1));

struct Charge {
    /// Outlives the actor, so that a restart resets no limit.
    handle: NodeHandle,
    may_start: Instant,
}

pub struct Members {
    hub: Arc<Hub>,
    charges: BTreeMap<NodeId, Charge>,
}

fn actor_name(node: &NodeId) -> String {
    format!("member/{node}")
}

impl Members {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Infallible>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Registry));
        me.wake_on(hub.cluster.renewals());
        hub.members.write().clear();
        Self { hub, charges: BTreeMap::new() }
    }

    fn stop(&self, me: &mut Context<Infallible>, node: &NodeId) {
        self.hub.members.write().remove(node);
        me.dismiss(&actor_name(node));
    }
}

impl Worker for Members {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        let (hub, federation) = (self.hub.clone(), self.hub.federation());
        hub.harvest_workers.resize(federation.settings.harvest.workers);
        let nodes = &federation.registry.assignment.nodes;
        let is_lost = |node: &NodeId, charge: &mut Charge| {
            federation.member(node).is_none()
                || nodes.get(node).is_none_or(|post| post.since_epoch != charge.handle.fence.epoch)
        };
        for (node, _) in self.charges.extract_if(.., is_lost).collect::<Vec<_>>() {
            self.stop(me, &node);
        }
        for (node, post) in nodes.iter().filter(|(_, post)| post.host == *hub.cluster.host()) {
            let Some(member) = federation.member(node) else { continue };
            let limits = member.limits(&federation.settings.members);
            let charge = self.charges.entry(node.clone()).or_insert_with(|| Charge {
                handle: NodeHandle::new(
                    &hub,
                    Fence { node: node.clone(), epoch: post.since_epoch },
                    limits,
                ),
                may_start: Instant::now()
                    + if post.taken_over { TAKEOVER_WAIT } else { Duration::ZERO },
            });
            charge.handle.gate.set_limits(limits);
            let (handle, wait) =
                (charge.handle.clone(), charge.may_start.checked_duration_since(Instant::now()));
            if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
                me.wake_in(wait);
            } else if !hub.cluster.may_call_nodes() {
                self.stop(me, node);
            } else if !me.has_child(&actor_name(node)) {
                let address = me.supervise(actor_name(node), Kind::Member, move |context| {
                    MemberActor::new(handle.clone(), context)
                });
                let address = address.await?;
                hub.members.write().insert(node.clone(), address);
            }
        }
        if let Some(left) = LEASE.checked_sub(hub.cluster.out_of_touch_for()) {
            me.wake_in(left);
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<Infallible>,
        message: Infallible,
    ) -> anyhow::Result<()> {
        match message {}
    }

    fn observe(&self) -> impl Serialize {
        let hub = &self.hub;
        json!({ "nodes": self.charges.len(), "holds_lease": hub.cluster.holds_lease(), "fetching": hub.harvest_workers.in_use() })
    }
}
