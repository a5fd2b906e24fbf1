//! Decides which host calls which Member Node, and commits that under a new epoch.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::model::command::{Command, Op};
use crate::model::marks::{PINS, Pins};
use crate::model::reports::cluster::Role;
use crate::rules::nodes::assignment::assign;
use crate::store::Topic;
use crate::types::{HostName, Timestamp};

/// A host keeps its nodes through a short absence, such as a restart.
const GRACE: Duration = Duration::from_secs(2);
/// A host further behind the leader than this could not do the work.
const MAX_LAG: u64 = 2000;

pub struct Assigner {
    hub: Arc<Hub>,
    started: Instant,
    last_fit: BTreeMap<HostName, Instant>,
    live: Vec<HostName>,
}

impl Assigner {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Infallible>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Registry));
        Self { hub, started: Instant::now(), last_fit: BTreeMap::new(), live: Vec::new() }
    }
}

impl Worker for Assigner {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        let cluster = &self.hub.cluster;
        self.live.clear();
        for host in cluster.report().await?.hosts {
            let is_current =
                host.role == Role::Follower && host.lag.is_some_and(|lag| lag <= MAX_LAG);
            let is_there = host.host == *cluster.host() || (host.reachable && is_current);
            let is_fit = is_there && host.unfit.is_none();
            if is_fit {
                self.last_fit.insert(host.host.clone(), Instant::now());
            }
            let is_excused = host.nodes > 0
                && self.last_fit.get(&host.host).unwrap_or(&self.started).elapsed() < GRACE;
            self.live.extend((is_fit || is_excused).then_some(host.host));
        }
        let mut is_settled = true;
        let pins: Option<Pins> = self.hub.store.look_up(|view| view.mark(PINS)).await?;
        let pins = pins.unwrap_or_default().in_force(Timestamp::now());
        if let Some(assignment) = assign(&self.hub.store.cached().registry, &self.live, &pins) {
            is_settled = matches!(
                cluster.propose_here(Command::new(Op::Assign(assignment))).await,
                Ok(Ok(()))
            );
        }
        if cluster.tls().is_some() || !is_settled {
            me.wake_in(GRACE / 8);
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
        json!({ "live_hosts": self.live, "epoch": self.hub.store.cached().registry.assignment.epoch })
    }
}
