//! Each node has one harvester, which starts a harvest whenever one is due. Only one runs at a time.
//! The harvest itself is in `harvest_run.rs`, and runs beside the actor.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;

use super::harvest_run::{self, HarvestProgress};
use super::node_handle::NodeHandle;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::cluster::Failure;
use crate::cluster::last_error::LastError;
use crate::model::harvest::{HarvestRun, HarvestState};
use crate::store::Topic;

/// The actor wakes this often during a harvest, only to bring its observed state up to date.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// An error here is a failure on our side. The run itself records a failure at the node.
pub struct RunEnded(Result<(), Failure>);

pub struct Harvester {
    handle: Arc<NodeHandle>,
    /// The progress of the harvest that is under way, if any.
    running: Option<Arc<Mutex<HarvestProgress>>>,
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

    fn start_run(&mut self, me: &mut Context<RunEnded>, state: HarvestState, run: HarvestRun) {
        let handle = self.handle.clone();
        let progress = Arc::new(Mutex::new(HarvestProgress::new(run)));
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
}

impl Actor for Harvester {
    type Message = RunEnded;

    async fn wake(&mut self, me: &mut Context<RunEnded>) -> anyhow::Result<()> {
        if self.running.is_some() {
            me.wake_in(PROGRESS_INTERVAL);
            return Ok(());
        }
        let federation = self.handle.federation.read();
        let node = &self.handle.fence.node;
        let state = self.handle.store().cached().harvests.get(node).cloned().unwrap_or_default();
        let is_reachable = !self.handle.gate.breaker().is_open();
        self.next = match federation.member(node) {
            Some(member) if is_reachable && member.is_up() => {
                state.next_run(member, &federation.settings, federation.now)
            }
            _ => None,
        };
        match self.next {
            Some(run) if run.at <= federation.now => self.start_run(me, state, run),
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
        self.running = None;
        self.runs += 1;
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let running = self.running.as_ref().map(|progress| progress.lock().clone());
        let next = if running.is_some() { None } else { self.next.map(|run| run.at) };
        json!({ "runs": self.runs, "running": running, "next_run": next })
    }
}
