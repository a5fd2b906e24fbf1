//! The gateway: this host's end of ractor_cluster. Raft and messages between actors both pass here.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::runtime::hub::Hub;
use super::runtime::supervision::{Context, Worker};

/// The links have failed as a whole.
pub struct Ended(anyhow::Result<()>);

pub struct Gateway {
    hub: Arc<Hub>,
    links: Vec<Value>,
}

impl Gateway {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Ended>) -> Self {
        let links = hub.cluster.clone().keep_links();
        me.spawn(async { Ended(links.await) });
        Self { hub, links: Vec::new() }
    }
}

impl Worker for Gateway {
    type Message = Ended;

    async fn wake(&mut self, me: &mut Context<Ended>) -> anyhow::Result<()> {
        let cluster = &self.hub.cluster;
        let others =
            cluster.report().await?.hosts.into_iter().filter(|it| it.host != *cluster.host());
        let link = others.map(|it| json!({ "host": it.host, "up": it.reachable, "bytes_in_flight": it.bytes_in_flight }));
        self.links = link.collect();
        if cluster.tls().is_some() {
            me.wake_in(Duration::from_secs(1));
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<Ended>,
        Ended(outcome): Ended,
    ) -> anyhow::Result<()> {
        outcome
    }

    fn observe(&self) -> impl Serialize {
        json!({ "links": self.links })
    }
}
