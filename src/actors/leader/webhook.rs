//! Posts events to one receiver: signed, in order, at least once.

use std::time::Duration;

use anyhow::ensure;
use aws_lc_rs::hmac;
use hyper::Method;
use hyper::header::HeaderName;
use serde::{Deserialize, Serialize};
use tracing::Level;

use crate::actors::federation::FederationReader;
use crate::actors::runtime::last_error::LastError;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::client::{Outgoing, Transport};
use crate::cluster::Cluster;
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::model::event::{Event, EventKind};
use crate::rules::time::retry::back_off;
use crate::store::{EventQuery, Topic};
use crate::types::{NodeId, Subject};

const EVENTS_PER_BATCH: usize = 200;
const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY_WAIT: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookConfig {
    /// Its place in the events is kept under this name.
    pub name: String,
    pub url: String,
    pub secret: String,
    #[serde(default)]
    pub events: Vec<EventKind>,
    pub node: Option<NodeId>,
    pub rights_holder: Option<Subject>,
}

impl WebhookConfig {
    pub fn actor_name(&self) -> String {
        format!("webhook/{}", self.name)
    }
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Progress {
    /// The last event that needs no more sending.
    position: Option<u64>,
    delivered: u64,
    failures: u32,
    last_error: LastError,
}

pub struct Webhook {
    sender: Sender,
    progress: Progress,
    is_sending: bool,
}

/// Reads the events that one webhook wants, and posts them.
#[derive(Clone)]
pub struct Sender {
    pub cluster: Cluster,
    pub federation: FederationReader,
    pub config: WebhookConfig,
    pub transport: Transport,
}

impl Webhook {
    pub fn new(sender: Sender, me: &mut Context<Progress>) -> Self {
        me.wake_on(sender.cluster.store().subscribe(Topic::Events));
        Self { sender, progress: Progress::default(), is_sending: false }
    }
}

impl Actor for Webhook {
    type Message = Progress;

    async fn wake(&mut self, me: &mut Context<Progress>) -> anyhow::Result<()> {
        if self.is_sending
            || self.progress.position
                >= Some(self.sender.cluster.store().read(|view| view.last_event()).await?)
        {
            return Ok(());
        }
        self.is_sending = true;
        let (sender, mut progress) = (self.sender.clone(), self.progress.clone());
        me.spawn(async move {
            if progress.failures > 0 {
                tokio::time::sleep(back_off(FIRST_RETRY_WAIT, progress.failures)).await;
            }
            match sender.send_batch(&mut progress).await {
                Ok(()) => {
                    progress.failures = 0;
                    progress.last_error.succeeded();
                }
                Err(cause) => {
                    progress.failures += 1;
                    progress.last_error.failed("posting events", Level::WARN, cause);
                }
            }
            progress
        });
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<Progress>,
        progress: Progress,
    ) -> anyhow::Result<()> {
        (self.progress, self.is_sending) = (progress, false);
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

impl Sender {
    async fn send_batch(&self, progress: &mut Progress) -> anyhow::Result<()> {
        let mark = self.config.actor_name();
        self.cluster.catch_up().await?;
        let (kinds, node, rights_holder) = (
            self.config.events.clone(),
            self.config.node.clone(),
            self.config.rights_holder.clone(),
        );
        let query = EventQuery { kinds, node, rights_holder, ..EventQuery::default() };
        let (federation, name, reached) = (self.federation.read(), mark.clone(), progress.position);
        let (stored, start, events) = self
            .cluster
            .store()
            .read(move |view| {
                let stored: Option<u64> = view.mark(&name)?;
                // A new webhook begins with what happens from now on.
                let start = stored.max(reached).unwrap_or(view.last_event()?);
                let judged =
                    view.events_to_send(start, EVENTS_PER_BATCH)?.into_iter().map(|(id, event)| {
                        Ok((
                            id,
                            view.shows_event(&event, &query, &Caller::operator(), &federation)?
                                .then_some(event),
                        ))
                    });
                Ok((stored, start, judged.collect::<crate::store::Result<Vec<_>>>()?))
            })
            .await?;

        progress.position = Some(start);
        let mut outcome = Ok(());
        for (id, event) in events {
            if let Some(event) = event {
                outcome = self.post(id, &event).await;
                if outcome.is_err() {
                    break;
                }
                (progress.delivered, progress.failures) = (progress.delivered + 1, 0);
            }
            progress.position = Some(id);
        }
        if let Some(position) = progress.position.filter(|position| Some(*position) != stored) {
            self.cluster.commit(Command::new(Op::mark(&mark, &position))).await?;
        }
        outcome
    }

    async fn post(&self, id: u64, event: &Event) -> anyhow::Result<()> {
        let body = serde_json::to_vec(&event.published(id))?;
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.config.secret.as_bytes()), &body);
        let mut outgoing = Outgoing::new(Method::POST, self.config.url.clone(), TIMEOUT)
            .with_body("application/json".into(), body);
        outgoing.headers.push((
            HeaderName::from_static("x-d1cn-signature"),
            format!("sha256={}", hex::encode(signature)),
        ));
        let mut reply = self.transport.send(outgoing).await?;
        ensure!((200..300).contains(&reply.status), "the receiver answered {}", reply.status);
        let _ = reply.bytes(64 << 10).await;
        Ok(())
    }
}
