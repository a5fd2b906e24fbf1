//! The pid router hands each change to its pid's actor. It starts actors on demand and retires idle ones.
//!
//! An actor could retire itself when it has been idle, but a change might be on its way to it just then.
//! Only the router knows that none is, because all changes pass through it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::actor::{PidActor, PidMessage};
use crate::actors::federation::FederationReader;
use crate::actors::runtime::mailboxes::AdmittedChange;
use crate::actors::runtime::supervision::{Actor, Address, Context};
use crate::cluster::Cluster;
use crate::model::reports::actors::Kind;
use crate::model::unavailable::Unavailable;
use crate::types::Pid;

/// The actors that may live beyond one for each change in flight. They are few, so that a new actor
/// reuses memory which is still in the processor's cache.
const MAX_IDLE_ACTORS: usize = 128;
/// One crowded pid must leave room for the others.
const MAX_CHANGES_PER_PID: usize = 512;
const RETIRE_AFTER: Duration = Duration::from_secs(5);
const RETIREMENT_INTERVAL: Duration = Duration::from_millis(1250);

struct LiveActor {
    address: Address<PidMessage>,
    /// Each change that waits for the actor or is in its hands holds a clone.
    pending: Arc<()>,
    last_used: Instant,
}

impl LiveActor {
    fn pending_changes(&self) -> usize {
        Arc::strong_count(&self.pending) - 1
    }

    fn is_idle_for(&self, span: Duration) -> bool {
        self.pending_changes() == 0 && self.last_used.elapsed() >= span
    }
}

pub struct PidRouter {
    cluster: Cluster,
    federation: FederationReader,
    live: HashMap<Pid, LiveActor>,
    /// The order in which actors are considered for retirement. One that is in use goes to the back.
    retirement_order: VecDeque<Pid>,
    routed: u64,
}

fn actor_name(pid: &Pid) -> String {
    format!("pid/{pid}")
}

impl PidRouter {
    pub fn new(cluster: Cluster, federation: FederationReader) -> Self {
        Self {
            cluster,
            federation,
            live: HashMap::new(),
            retirement_order: VecDeque::new(),
            routed: 0,
        }
    }

    /// Retires idle actors until at most `keep` live, or all have been considered.
    fn retire(&mut self, me: &mut Context<AdmittedChange>, idle_for: Duration, keep: usize) {
        for _ in 0..self.retirement_order.len() {
            if self.live.len() <= keep {
                return;
            }
            let Some(pid) = self.retirement_order.pop_front() else { return };
            if self.live.get(&pid).is_none_or(|actor| actor.is_idle_for(idle_for)) {
                self.live.remove(&pid);
                me.dismiss(&actor_name(&pid));
            } else {
                self.retirement_order.push_back(pid);
            }
        }
    }

    async fn start_actor(
        &mut self,
        me: &mut Context<AdmittedChange>,
        pid: &Pid,
    ) -> anyhow::Result<()> {
        let cluster = self.cluster.clone();
        let federation = self.federation.clone();
        let factory = move |_: &mut _| PidActor::new(cluster.clone(), federation.clone());
        let address = me.supervise(actor_name(pid), Kind::Pid, factory).await?;
        let actor = LiveActor { address, pending: Arc::default(), last_used: Instant::now() };
        self.live.insert(pid.clone(), actor);
        self.retirement_order.push_back(pid.clone());
        me.wake_in(RETIREMENT_INTERVAL);
        Ok(())
    }
}

impl Actor for PidRouter {
    type Message = AdmittedChange;

    async fn wake(&mut self, me: &mut Context<AdmittedChange>) -> anyhow::Result<()> {
        self.retire(me, RETIRE_AFTER, 0);
        if !self.live.is_empty() {
            me.wake_in(RETIREMENT_INTERVAL);
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<AdmittedChange>,
        change: AdmittedChange,
    ) -> anyhow::Result<()> {
        let pid = change.call.message.0.pid.clone();
        if !self.live.contains_key(&pid) {
            let max_live = change.changes_in_flight() + MAX_IDLE_ACTORS;
            self.retire(me, Duration::ZERO, max_live - 1);
            self.start_actor(me, &pid).await?;
        }
        match self.live.get_mut(&pid) {
            Some(actor) if actor.pending_changes() < MAX_CHANGES_PER_PID => {
                actor.last_used = Instant::now();
                actor.address.send(PidMessage { change, _pending: actor.pending.clone() });
                self.routed += 1;
            }
            _ => {
                change.call.reply(Err(Unavailable::other("too many changes wait for this object")))
            }
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({ "live": self.live.len(), "routed": self.routed })
    }
}
