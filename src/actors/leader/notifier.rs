//! Supervises one actor for each webhook, so that a dead receiver holds up no other.

use std::convert::Infallible;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::webhook::Webhook;
use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::model::reports::actors::Kind;

pub struct Notifier(Arc<Hub>);

impl Notifier {
    pub fn new(hub: Arc<Hub>, _: &mut Context<Infallible>) -> Self {
        Self(hub)
    }
}

impl Worker for Notifier {
    type Message = Infallible;

    async fn wake(&mut self, me: &mut Context<Infallible>) -> anyhow::Result<()> {
        for config in self.0.webhooks.clone() {
            let (hub, name) = (self.0.clone(), config.actor_name());
            if !me.has_child(&name) {
                me.supervise(name, Kind::Webhook, move |context| {
                    Webhook::new(hub.clone(), config.clone(), context)
                })
                .await?;
            }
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
        json!({ "webhooks": self.0.webhooks.len() })
    }
}
