//! The traits that our actors implement, and how one of them is run as a ractor actor.

use std::convert::Infallible;
use std::sync::Arc;

use ractor::{ActorCell, ActorProcessingErr, ActorRef, SupervisionEvent};
use serde::Serialize;
use tracing::Instrument;

use super::address::Address;
use super::context::{Context, Launch};
use super::monitor::{Monitor, Signal};
use crate::model::reports::actors::Kind;

/// An error from `wake` or `handle` ends the actor, and its supervisor starts it anew.
pub trait Actor: Send + Sized + 'static {
    type Message: Send + 'static;

    /// Called at the start and after each wake-up. It reads what it needs from the store afresh, so
    /// recovery after a restart runs the same code as any other moment.
    fn wake(
        &mut self,
        _me: &mut Context<Self::Message>,
    ) -> impl Future<Output = anyhow::Result<()>> + Send {
        async { Ok(()) }
    }

    /// Slow work belongs in [`Context::spawn`]. An actor that stays in one message for two minutes is
    /// taken to be frozen, and is restarted.
    fn handle(
        &mut self,
        me: &mut Context<Self::Message>,
        message: Self::Message,
    ) -> impl Future<Output = anyhow::Result<()>> + Send;

    /// The state that the actor tree shows. It is taken between messages.
    fn observe(&self) -> impl Serialize;
}

/// An actor that takes no messages. Whenever it is woken, it compares what is with what should be.
pub trait Reconciler: Send + 'static {
    fn reconcile(&mut self, me: &mut Context) -> impl Future<Output = anyhow::Result<()>> + Send;

    /// The state that the actor tree shows.
    fn observe(&self) -> impl Serialize;
}

impl<R: Reconciler> Actor for R {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context) -> anyhow::Result<()> {
        self.reconcile(me).await
    }

    async fn handle(&mut self, _: &mut Context, message: Infallible) -> anyhow::Result<()> {
        match message {}
    }

    fn observe(&self) -> impl Serialize {
        Reconciler::observe(self)
    }
}

/// Makes the actor's state, at its first start and at every restart.
type Factory<A> = Arc<dyn Fn(&mut Context<<A as Actor>::Message>) -> A + Send + Sync>;

/// One of our actors as a ractor actor.
struct Supervised<A: Actor> {
    monitor: Arc<Monitor>,
    factory: Factory<A>,
}

impl<A: Actor> ractor::Actor for Supervised<A> {
    type Msg = Signal<A::Message>;
    type State = (A, Context<A::Message>);
    type Arguments = ();

    async fn pre_start(
        &self,
        myself: ActorRef<Self::Msg>,
        (): (),
    ) -> Result<Self::State, ActorProcessingErr> {
        self.monitor.attach(myself.get_cell());
        let mut context = Context::new(self.monitor.clone(), myself.get_cell());
        let actor = (self.factory)(&mut context);
        // A pid actor is started for a message that follows at once, and thousands start each second.
        if self.monitor.kind != Kind::Pid {
            context.wake_soon();
        }
        Ok((actor, context))
    }

    async fn handle(
        &self,
        _: ActorRef<Self::Msg>,
        signal: Self::Msg,
        (actor, context): &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        self.monitor.begin_message();
        let handling = async {
            match signal {
                Signal::Message(message) => actor.handle(context, message).await,
                Signal::Wake => {
                    self.monitor.begin_wake();
                    actor.wake(context).await
                }
                Signal::RestartChild(name) => context.restart_child(&name).await,
                Signal::ChildFrozen(name) => {
                    context.end_child_if_frozen(&name);
                    Ok(())
                }
                Signal::TaskPanicked => Err(anyhow::anyhow!("one of its tasks panicked")),
            }
        };
        let outcome = handling.instrument(self.monitor.span.clone()).await;
        self.monitor.end_message(|| serde_json::to_vec(&actor.observe()).unwrap_or_default());
        outcome.map_err(|cause| format!("{cause:#}").into())
    }

    /// ractor's default would stop this actor whenever a child ends.
    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<Self::Msg>,
        event: SupervisionEvent,
        (_, context): &mut Self::State,
    ) -> Result<(), ActorProcessingErr> {
        let (child, cause) = match event {
            SupervisionEvent::ActorFailed(child, cause) => (child, cause.to_string()),
            SupervisionEvent::ActorTerminated(child, _, cause) => {
                (child, cause.unwrap_or_default())
            }
            _ => return Ok(()),
        };
        self.monitor.span.in_scope(|| context.child_ended(&child, cause));
        Ok(())
    }
}

impl<M: Send + 'static> Context<M> {
    /// Starts a child, and starts it again whenever it ends, until it is dismissed.
    pub async fn supervise<A: Actor>(
        &mut self,
        name: impl Into<String>,
        kind: Kind,
        factory: impl Fn(&mut Context<A::Message>) -> A + Send + Sync + 'static,
    ) -> anyhow::Result<Address<A::Message>> {
        let monitor = Arc::new(Monitor::new::<A::Message>(name.into(), kind));
        let factory: Factory<A> = Arc::new(factory);
        let launch: Launch = Box::new({
            let monitor = monitor.clone();
            move |supervisor: ActorCell| {
                let actor = Supervised { monitor: monitor.clone(), factory: factory.clone() };
                Box::pin(async {
                    let (started, _) =
                        ractor::Actor::spawn_linked(None, actor, (), supervisor).await?;
                    Ok(started.get_id())
                })
            }
        });
        self.add_child(monitor.clone(), launch).await?;
        Ok(Address::of(monitor))
    }
}

/// Starts the one actor of a host that has no supervisor. It must be one that cannot fail.
pub async fn start_unsupervised<A: Actor>(
    name: &str,
    factory: impl Fn(&mut Context<A::Message>) -> A + Send + Sync + 'static,
) -> anyhow::Result<Address<A::Message>> {
    let monitor = Arc::new(Monitor::new::<A::Message>(name.to_owned(), Kind::Root));
    let actor = Supervised { monitor: monitor.clone(), factory: Arc::new(factory) };
    ractor::Actor::spawn(None, actor, ()).await?;
    Ok(Address::of(monitor))
}
