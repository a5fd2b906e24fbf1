//! One harvester per node: it starts a run whenever one is due, and records how it ended.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;

use super::harvest_run::{self, Progress};
use super::jobs::Line;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::model::harvest::Run;
use crate::store::Topic;

pub struct RunEnded;

pub struct Harvester {
    line: Line,
    running: Option<Arc<Mutex<Progress>>>,
    next: Option<Run>,
    runs: u64,
}

impl Harvester {
    pub fn new(line: Line, me: &mut Context<RunEnded>) -> Self {
        me.wake_on(line.hub.store.subscribe(Topic::Harvest(line.fence.node.clone())));
        me.wake_on(line.hub.store.subscribe(Topic::Registry));
        me.wake_on(line.gate.breaker_changes());
        Self { line, running: None, next: None, runs: 0 }
    }
}

impl Worker for Harvester {
    type Message = RunEnded;

    async fn wake(&mut self, me: &mut Context<RunEnded>) -> anyhow::Result<()> {
        if self.running.is_some() {
            // Only to keep the picture fresh.
            me.wake_in(Duration::from_millis(500));
            return Ok(());
        }
        let (world, node) = (self.line.hub.federation(), &self.line.fence.node);
        let state = self.line.hub.store.cached().harvests.get(node).cloned().unwrap_or_default();
        let is_reachable = !self.line.gate.breaker().is_open();
        let member = world.member(node).filter(|member| is_reachable && member.is_up());
        self.next = member.and_then(|member| state.next_run(member, &world.settings, world.now));
        match self.next {
            Some(run) if run.at <= world.now => {
                let (line, progress) =
                    (self.line.clone(), Arc::new(Mutex::new(Progress::new(run))));
                self.running = Some(progress.clone());
                me.spawn(async move {
                    harvest_run::run(&line, &state, run, &progress).await;
                    RunEnded
                });
                me.wake_soon();
            }
            Some(run) => me.wake_at(run.at),
            None => {}
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<RunEnded>,
        RunEnded: RunEnded,
    ) -> anyhow::Result<()> {
        (self.running, self.runs) = (None, self.runs + 1);
        me.wake_soon();
        Ok(())
    }

    fn picture(&self) -> impl Serialize {
        let running = self.running.as_ref().map(|progress| progress.lock().clone());
        let next = self.next.filter(|_| running.is_none()).map(|run| run.at);
        json!({ "runs": self.runs, "running": running, "next_run": next })
    }
}
