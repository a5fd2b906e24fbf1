//! Hands each change to its pid's actor, starting actors on demand and retiring idle ones.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use super::actor::{PidActor, PidMessage};
use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Address, Context, Worker};
use crate::model::reports::actors::Kind;
use crate::model::unavailable::Unavailable;
use crate::types::Pid;

pub const MAX_CHANGES_IN_FLIGHT: usize = 2048;
/// Beyond one for each errand. Few, so that a new actor gets memory that the processor still has at hand.
const SPARE_ACTORS: usize = 128;
/// One crowded pid must leave room for the others.
const MAX_CHANGES_PER_PID: usize = 512;
const RETIRE_AFTER: Duration = Duration::from_secs(5);

struct Resident {
    address: Address<PidMessage>,
    /// Each errand in flight holds a clone.
    tally: Arc<()>,
    last_used: Instant,
}

impl Resident {
    fn changes_in_flight(&self) -> usize {
        Arc::strong_count(&self.tally) - 1
    }
}

pub struct PidRouter {
    hub: Arc<Hub>,
    residents: HashMap<Pid, Resident>,
    /// In order of arrival, or of the last time that one was found in use.
    line: VecDeque<Pid>,
    routed: u64,
}

fn actor_name(pid: &Pid) -> String {
    format!("pid/{pid}")
}

impl PidRouter {
    pub fn new(hub: Arc<Hub>, _: &mut Context<PidMessage>) -> Self {
        Self { hub, residents: HashMap::new(), line: VecDeque::new(), routed: 0 }
    }

    /// Retires up to `most` actors. Only one with nothing in flight may go, or mail would be lost.
    fn retire(&mut self, me: &mut Context<PidMessage>, idle_for: Duration, mut most: usize) {
        for _ in 0..self.line.len() {
            let Some(pid) = self.line.pop_front_if(|_| most > 0) else { break };
            if self
                .residents
                .get(&pid)
                .is_some_and(|it| it.changes_in_flight() > 0 || it.last_used.elapsed() < idle_for)
            {
                self.line.push_back(pid);
            } else {
                self.residents.remove(&pid);
                me.dismiss(&actor_name(&pid));
                most -= 1;
            }
        }
    }
}

impl Worker for PidRouter {
    type Message = PidMessage;

    async fn wake(&mut self, me: &mut Context<PidMessage>) -> anyhow::Result<()> {
        self.retire(me, RETIRE_AFTER, usize::MAX);
        if !self.residents.is_empty() {
            me.wake_in(RETIRE_AFTER / 4);
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<PidMessage>,
        mut message: PidMessage,
    ) -> anyhow::Result<()> {
        let pid = message.order.pid.clone();
        if !self.residents.contains_key(&pid) {
            let most = self.hub.changes_in_flight() + SPARE_ACTORS;
            self.retire(me, Duration::ZERO, (self.residents.len() + 1).saturating_sub(most));
            let hub = self.hub.clone();
            let address = me
                .supervise(actor_name(&pid), Kind::Pid, move |_| PidActor::new(hub.clone()))
                .await?;
            self.residents.insert(
                pid.clone(),
                Resident { address, tally: Arc::default(), last_used: Instant::now() },
            );
            self.line.push_back(pid.clone());
            me.wake_in(RETIRE_AFTER / 4);
        }
        match self.residents.get_mut(&pid).filter(|it| it.changes_in_flight() < MAX_CHANGES_PER_PID)
        {
            Some(resident) => {
                (message.tally, resident.last_used) =
                    (Some(resident.tally.clone()), Instant::now());
                resident.address.send(message);
                self.routed += 1;
            }
            None => drop(
                message
                    .reply
                    .send(Err(Unavailable::other("too many changes wait for this object"))),
            ),
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({ "live": self.residents.len(), "routed": self.routed })
    }
}
