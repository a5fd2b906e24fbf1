//! What all our actors share on top of ractor: restarts with back-off, owned tasks, wake-ups
//! without data, and a picture of their state that can be read while they are stuck.

mod context;
pub mod monitor;

use std::marker::PhantomData;
use std::sync::Arc;

use ractor::{Actor, ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use serde::Serialize;

pub use context::Context;
pub use monitor::{Monitor, restarts_so_far};

use crate::model::reports::actors::Kind;

pub trait Worker: Send + Sized + 'static {
    type Message: Send + 'static;

    /// Called at the start and after each wake-up. It reads the state afresh, so recovery is nothing special.
    fn wake(
        &mut self,
        me: &mut Context<Self::Message>,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;

    fn handle(
        &mut self,
        me: &mut Context<Self::Message>,
        message: Self::Message,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;

    fn observe(&self) -> impl Serialize;
}

enum Signal<M> {
    Own(M),
    Wake,
    Revive(String),
    TaskPanicked,
}

/// Without a serialisation, so that no other host makes a proxy for the actor.
impl<M: Send + 'static> ractor::Message for Signal<M> {}

/// Where to send an actor its messages. It stays good across restarts.
pub struct Address<M> {
    monitor: Arc<Monitor>,
    message: PhantomData<fn(M)>,
}

impl<M> Clone for Address<M> {
    fn clone(&self) -> Self {
        Self { monitor: self.monitor.clone(), message: PhantomData }
    }
}

impl<M: Send + 'static> Address<M> {
    /// A message to an actor that is down is dropped, and any reply channel in it with it.
    pub fn send(&self, message: M) {
        if let Some(cell) = self.monitor.cell() {
            post(&self.monitor, &cell, Signal::Own(message));
        }
    }
}

fn post<M: Send + 'static>(monitor: &Monitor, cell: &ActorCell, signal: Signal<M>) {
    monitor.count_mail(1);
    if cell.send_message(signal).is_err() {
        monitor.count_mail(-1);
    }
}

type Factory<W> = Arc<dyn Fn(&mut Context<<W as Worker>::Message>) -> W + Send + Sync>;

/// A worker as a ractor actor.
struct Supervised<W: Worker> {
    monitor: Arc<Monitor>,
    factory: Factory<W>,
}

impl<W: Worker> Actor for Supervised<W> {
    type Msg = Signal<W::Message>;
    type State = (W, Context<W::Message>);
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Self::Msg>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        self.monitor.attach(myself.get_cell());
        let mut context = Context::new(self.monitor.clone(), myself.get_cell());
        let worker = (self.factory)(&mut context);
        if self.monitor.kind != Kind::Pid {
            context.wake_soon();
        }
        Ok((worker, context))
    }

    async fn handle(
        &self,
        _: ActorRef<Self::Msg>,
        signal: Self::Msg,
        state: &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let (worker, context) = state;
        self.monitor.begin_message();
        let outcome = match signal {
            Signal::Own(message) => worker.handle(context, message).await,
            Signal::Wake => {
                self.monitor.begin_wake();
                worker.wake(context).await
            }
            Signal::Revive(name) => context.revive(&name).await,
            Signal::TaskPanicked => Err(anyhow::anyhow!("one of its tasks panicked")),
        };
        self.monitor.end_message(|| serde_json::to_vec(&worker.observe()).unwrap_or_default());
        outcome.map_err(|cause| format!("{cause:#}").into())
    }

    /// ractor's default would stop this actor whenever a child ends.
    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Self::Msg>,
        event: SupervisionEvent,
        (_, context): &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorFailed(child, cause) => {
                context.child_ended(&child, cause.to_string())
            }
            SupervisionEvent::ActorTerminated(child, _, why) => {
                context.child_ended(&child, why.unwrap_or_default())
            }
            _ => {}
        }
        Ok(())
    }
}

/// Starts an actor with no supervisor, which is for one that cannot fail.
pub async fn start_unsupervised<W: Worker>(
    factory: impl Fn(&mut Context<W::Message>) -> W + Send + Sync + 'static,
) -> anyhow::Result<Arc<Monitor>> {
    let monitor = Arc::new(Monitor::new::<W::Message>(String::new(), Kind::Root));
    Actor::spawn(None, Supervised { monitor: monitor.clone(), factory: Arc::new(factory) }, ())
        .await?;
    Ok(monitor)
}
