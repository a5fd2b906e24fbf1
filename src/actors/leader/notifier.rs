//! The notifier supervises one actor for each webhook, so that a dead receiver holds up no other.

use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use super::webhook::{Sender, Webhook, WebhookConfig};
use crate::actors::federation::FederationReader;
use crate::actors::runtime::supervision::{Context, Reconciler};
use crate::client::Transport;
use crate::cluster::Cluster;
use crate::model::reports::actors::Kind;
use crate::trust::Trust;

pub struct Notifier {
    cluster: Cluster,
    federation: FederationReader,
    trust: Arc<Trust>,
    webhooks: Vec<WebhookConfig>,
}

impl Notifier {
    pub fn new(
        cluster: Cluster,
        federation: FederationReader,
        trust: Arc<Trust>,
        webhooks: Vec<WebhookConfig>,
    ) -> Self {
        Self { cluster, federation, trust, webhooks }
    }
}

impl Reconciler for Notifier {
    async fn reconcile(&mut self, me: &mut Context) -> anyhow::Result<()> {
        for config in &self.webhooks {
            let name = config.actor_name();
            if me.has_child(&name) {
                continue;
            }
            let sender = Sender {
                cluster: self.cluster.clone(),
                federation: self.federation.clone(),
                config: config.clone(),
                transport: Transport::trusting(self.trust.clone()),
            };
            me.supervise(name, Kind::Webhook, move |child| Webhook::new(sender.clone(), child))
                .await?;
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({ "webhooks": self.webhooks.len() })
    }
}
