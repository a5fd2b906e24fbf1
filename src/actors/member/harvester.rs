//! One harvester per node: it starts a run whenever one is due, and records how it ended.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;

use super::harvest_run::{self, Progress};
use super::node_handle::NodeHandle;
use crate::actors::runtime::last_error::LastError;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::cluster::Failure;
use crate::model::harvest::HarvestRun;
use crate::store::Topic;

pub struct RunEnded(Result<(), Failure>);

pub struct Harvester {
    handle: Arc<NodeHandle>,
    running: Option<Arc<Mutex<Progress>>>,
    next: Option<HarvestRun>,
    runs: u64,
    last_error: LastError,
}

impl Harvester {
    pub fn new(handle: Arc<NodeHandle>, me: &mut Context<RunEnded>) -> Self {
        me.wake_on(handle.store().subscribe(Topic::Harvest(handle.fence.node.clone())));
        me.wake_on(handle.store().subscribe(Topic::Registry));
        me.wake_on(handle.gate.breaker_changes());
        Self { handle, running: None, next: None, runs: 0, last_error: LastError::default() }
    }
}

impl Actor for Harvester {
    type Message = RunEnded;

    async fn wake(&mut self, me: &mut Context<RunEnded>) -> anyhow::Result<()> {
        if self.running.is_some() {
            // Only to keep the picture fresh.
            me.wake_in(Duration::from_millis(500));
            return Ok(());
        }
        let (federation, node) = (self.handle.federation.read(), &self.handle.fence.node);
        let state = self.handle.store().cached().harvests.get(node).cloned().unwrap_or_default();
        let is_reachable = !self.handle.gate.breaker().is_open();
        let member = federation.member(node).filter(|member| is_reachable && member.is_up());
        self.next =
            member.and_then(|member| state.next_run(member, &federation.settings, federation.now));
        match self.next {
            Some(run) if run.at <= federation.now => {
                let (handle, progress) =
                    (self.handle.clone(), Arc::new(Mutex::new(Progress::new(run))));
                self.running = Some(progress.clone());
                me.spawn(async move {
                    let outcome = harvest_run::run(&handle, &state, run, &progress).await;
                    if outcome.is_err() {
                        tokio::time::sleep(harvest_run::RETRY_DELAY).await;
                    }
                    RunEnded(outcome)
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
        RunEnded(outcome): RunEnded,
    ) -> anyhow::Result<()> {
        self.last_error.note("a harvest", outcome);
        (self.running, self.runs) = (None, self.runs + 1);
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let running = self.running.as_ref().map(|progress| progress.lock().clone());
        let next = self.next.filter(|_| running.is_none()).map(|run| run.at);
        json!({ "runs": self.runs, "running": running, "next_run": next })
    }
}
