//! The watchdog, on virtual time.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::sleep;

use super::actor::{Actor, Reconciler, start_unsupervised};
use super::address::Address;
use super::context::Context;
use super::monitor::Monitor;
use crate::model::reports::actors::{ActorStatus, ActorView, Kind};

/// Stays in each message for as long as the message says, and counts those that it finished.
struct Sleeper(u32);

impl Actor for Sleeper {
    type Message = Duration;

    async fn handle(&mut self, _: &mut Context<Duration>, span: Duration) -> anyhow::Result<()> {
        sleep(span).await;
        self.0 += 1;
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        self.0
    }
}

struct Parent(Arc<Mutex<Option<Address<Duration>>>>);

impl Reconciler for Parent {
    async fn reconcile(&mut self, me: &mut Context) -> anyhow::Result<()> {
        let child = me.supervise("sleeper", Kind::Janitor, |_| Sleeper(0)).await?;
        *self.0.lock() = Some(child);
        Ok(())
    }

    fn observe(&self) -> impl Serialize {}
}

async fn supervised_sleeper() -> Address<Duration> {
    let slot = Arc::new(Mutex::new(None));
    let shared = slot.clone();
    start_unsupervised("parent", move |_| Parent(shared.clone())).await.unwrap();
    sleep(seconds(1)).await;
    slot.lock().take().unwrap()
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn view(monitor: &Monitor) -> ActorView {
    monitor.view("", 0)
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_stays_in_one_message_is_restarted_and_works_again() {
    let sleeper = supervised_sleeper().await;
    sleeper.send(seconds(86_400));
    sleep(seconds(119)).await;
    let stuck = view(sleeper.monitor());
    assert_eq!((stuck.status, stuck.restarts), (ActorStatus::Busy, 0));

    sleep(seconds(12)).await;
    sleeper.send(seconds(1));
    sleep(seconds(2)).await;
    let restarted = view(sleeper.monitor());
    assert_eq!((restarted.status, restarted.restarts), (ActorStatus::Running, 1));
    assert_eq!(restarted.state, 1);
    assert!(restarted.last_failure.unwrap().cause.contains("frozen"));
}

#[tokio::test(start_paused = true)]
async fn an_actor_that_is_idle_or_busy_with_many_slow_messages_is_left_alone() {
    let sleeper = supervised_sleeper().await;
    sleep(seconds(1000)).await;
    for _ in 0..10 {
        sleeper.send(seconds(115));
    }
    sleep(seconds(1200)).await;
    let after = view(sleeper.monitor());
    assert_eq!((after.restarts, after.state), (0, 10.into()));
}

#[tokio::test(start_paused = true)]
async fn a_suspension_of_the_whole_process_does_not_make_a_busy_actor_frozen() {
    let sleeper = supervised_sleeper().await;
    sleeper.send(seconds(3660));
    sleep(seconds(1)).await;
    tokio::time::advance(seconds(3600)).await;
    sleep(seconds(100)).await;
    let after = view(sleeper.monitor());
    assert_eq!((after.restarts, after.state), (0, 1.into()));
}
