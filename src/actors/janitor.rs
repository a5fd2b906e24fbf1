//! Has old events, receipts, reservations and abandoned uploads dropped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::Hub;
use super::supervision::{Context, Worker};
use crate::store::{Command, Op, Topic};

const REST: Duration = Duration::from_secs(60);
const BETWEEN_BATCHES: Duration = Duration::from_millis(100);

pub struct Janitor {
    hub: Arc<Hub>,
    batches: u64,
}

impl Janitor {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Infallible>) -> Self {
        me.wake_on(hub.store.subscribe(Topic::Registry));
        Self { hub, batches: 0 }
    }
}

impl Worker for Janitor {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        let world = self.hub.federation();
        let (keep, now) = (world.settings.events.keep.0, world.now);
        let events_before = now - keep;
        // Waiting for a little more to age keeps a busy log from causing a write every moment.
        let slack = keep.min(REST) / 4;
        let has_work = self
            .hub
            .store
            .read(move |view| view.needs_tidying(events_before - slack, now - slack))
            .await?;
        let has_tidied =
            has_work && self.hub.commit(Command::new(Op::Tidy { events_before })).await.is_ok();
        self.batches += u64::from(has_tidied);
        me.wake_in(if has_tidied { BETWEEN_BATCHES } else { keep.min(REST) });
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<Infallible>,
        message: Infallible,
    ) -> anyhow::Result<()> {
        match message {}
    }

    fn picture(&self) -> impl Serialize {
        json!({ "batches": self.batches })
    }
}
