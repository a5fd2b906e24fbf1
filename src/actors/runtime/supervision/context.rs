//! An actor's own means: its children, its tasks and its wake-ups. All end when it does.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ractor::{Actor, ActorCell, ActorId, SpawnErr};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::monitor::Monitor;
use super::{Address, Factory, Signal, Supervised, Worker, post};
use crate::model::reports::actors::Kind;
use crate::rules::time::retry::back_off;
use crate::types::Timestamp;

const FIRST_RESTART: Duration = Duration::from_millis(50);
/// A child that has run this long starts its back-off anew.
const STABLE_AFTER: Duration = Duration::from_secs(30);
/// An alarm that rang at once could keep an actor busy while no time passes.
const MIN_SLEEP: Duration = Duration::from_millis(1);
/// The wall clock may be set while we sleep.
const MAX_SLEEP: Duration = Duration::from_secs(60);

type Launch = Box<dyn Fn(ActorCell) -> BoxFuture<'static, Result<ActorId, SpawnErr>> + Send + Sync>;

struct Child {
    monitor: Arc<Monitor>,
    launch: Launch,
    started: Instant,
    failures_in_a_row: u32,
}

pub struct Context<M> {
    monitor: Arc<Monitor>,
    cell: ActorCell,
    children: HashMap<String, Child>,
    names: HashMap<ActorId, String>,
    tasks: JoinSet<()>,
    alarm: Option<(Instant, AbortHandle)>,
    message: PhantomData<fn(M)>,
}

impl<M: Send + 'static> Context<M> {
    pub(super) fn new(monitor: Arc<Monitor>, cell: ActorCell) -> Self {
        let (children, names, tasks) = Default::default();
        Self { monitor, cell, children, names, tasks, alarm: None, message: PhantomData }
    }

    fn own(
        &mut self,
        task: impl Future<Output = Option<Signal<M>>> + Send + 'static,
    ) -> AbortHandle {
        while self.tasks.try_join_next().is_some() {}
        let (monitor, cell) = (self.monitor.clone(), self.cell.clone());
        self.tasks.spawn(async move {
            if let Some(signal) =
                AssertUnwindSafe(task).catch_unwind().await.unwrap_or(Some(Signal::TaskPanicked))
            {
                post(&monitor, &cell, signal);
            }
        })
    }

    /// Runs slow work beside the actor, which gets the result as a message.
    pub fn spawn(&mut self, work: impl Future<Output = M> + Send + 'static) -> AbortHandle {
        self.own(Box::pin(work).map(|message| Some(Signal::Own(message))))
    }

    /// However often this is called, one wake-up waits in the mailbox.
    pub fn wake_soon(&self) {
        self.monitor.wake();
    }

    pub fn wake_on<T: Send + Sync + 'static>(&mut self, mut changes: watch::Receiver<T>) {
        let monitor = self.monitor.clone();
        self.own(async move {
            while changes.changed().await.is_ok() {
                monitor.wake();
            }
            None
        });
    }

    /// Sets the alarm, unless it will ring sooner.
    pub fn wake_in(&mut self, wait: Duration) {
        let (now, monitor) = (Instant::now(), self.monitor.clone());
        let at = now + wait.clamp(MIN_SLEEP, MAX_SLEEP);
        if self.alarm.as_ref().is_some_and(|(set, _)| now < *set && *set <= at) {
            return;
        }
        let task = self.own(async move {
            tokio::time::sleep_until(at).await;
            monitor.wake();
            None
        });
        if let Some((_, later)) = self.alarm.replace((at, task)).filter(|(set, _)| now < *set) {
            later.abort();
        }
    }

    pub fn wake_at(&mut self, time: Timestamp) {
        self.wake_in(time.since(Timestamp::now()) + Duration::from_millis(1));
    }

    pub fn has_child(&self, name: &str) -> bool {
        self.children.contains_key(name)
    }

    /// Starts a child, and starts it again whenever it ends until it is dismissed.
    pub async fn supervise<W: Worker>(
        &mut self,
        name: impl Into<String>,
        kind: Kind,
        factory: impl Fn(&mut Context<W::Message>) -> W + Send + Sync + 'static,
    ) -> anyhow::Result<Address<W::Message>> {
        let (name, factory): (String, Factory<W>) = (name.into(), Arc::new(factory));
        let monitor = Arc::new(Monitor::new::<W::Message>(name.clone(), kind));
        let launch: Launch = Box::new({
            let monitor = monitor.clone();
            move |supervisor| {
                let actor = Supervised { monitor: monitor.clone(), factory: factory.clone() };
                Box::pin(async {
                    Ok(Actor::spawn_linked(None, actor, (), supervisor).await?.0.get_id())
                })
            }
        });
        self.dismiss(&name);
        self.names.insert(launch(self.cell.clone()).await?, name.clone());
        self.monitor.adopt(monitor.clone());
        self.children.insert(
            name,
            Child {
                monitor: monitor.clone(),
                launch,
                started: Instant::now(),
                failures_in_a_row: 0,
            },
        );
        Ok(Address { monitor, message: PhantomData })
    }

    pub fn dismiss(&mut self, name: &str) {
        if let Some(cell) = self.children.remove(name).and_then(|child| child.monitor.detach()) {
            self.names.remove(&cell.get_id());
            cell.kill();
        }
        self.monitor.disown(name);
    }

    pub(super) fn child_ended(&mut self, cell: &ActorCell, cause: String) {
        let Some(name) = self.names.remove(&cell.get_id()) else { return };
        let Some(child) = self.children.get_mut(&name) else { return };
        let was_stable = child.started.elapsed() >= STABLE_AFTER;
        child.failures_in_a_row = if was_stable { 1 } else { child.failures_in_a_row + 1 };
        let wait = back_off(FIRST_RESTART, child.failures_in_a_row);
        tracing::warn!(actor = name, cause, ?wait, "an actor ended and will be restarted");
        child.monitor.failed(cause);
        self.own(async move {
            tokio::time::sleep(wait).await;
            Some(Signal::Revive(name))
        });
    }

    pub(super) async fn revive(&mut self, name: &str) -> anyhow::Result<()> {
        if let Some(child) =
            self.children.get_mut(name).filter(|child| child.monitor.cell().is_none())
        {
            child.started = Instant::now();
            self.names.insert((child.launch)(self.cell.clone()).await?, name.to_owned());
            child.monitor.restarted();
        }
        Ok(())
    }
}
