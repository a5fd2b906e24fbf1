//! A webhook actor posts events to one receiver, signed, in order and at least once.
//!
//! Its position in the events is committed as a mark after each batch. A new leader resumes from that
//! mark, so it may post some events a second time.

use std::time::Duration;

use anyhow::ensure;
use aws_lc_rs::hmac;
use hyper::Method;
use hyper::header::HeaderName;
use serde::{Deserialize, Serialize};
use tracing::Level;

use crate::actors::federation::FederationReader;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::client::{Outgoing, Transport};
use crate::cluster::Cluster;
use crate::cluster::last_error::LastError;
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::model::event::{Event, EventKind};
use crate::rules::time::retry::back_off;
use crate::store::{self, EventQuery, Topic};
use crate::types::{NodeId, Subject};

const EVENTS_PER_BATCH: usize = 200;
const TIMEOUT: Duration = Duration::from_secs(10);
/// The most that is read of a reply, whose body is not used.
const MAX_REPLY_BYTES: usize = 64 << 10;
const FIRST_RETRY_WAIT: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WebhookConfig {
    /// The webhook's position in the events is stored under this name.
    pub name: String,
    pub url: String,
    /// The key with which each body is signed, by HMAC-SHA256.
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

/// The actor's observed state. Each batch updates a copy, and sends that back as the actor's message.
#[derive(Debug, Clone, Default, Serialize)]
pub struct WebhookProgress {
    /// The id of the last event that was delivered or is not wanted.
    position: Option<u64>,
    delivered: u64,
    /// The failures in a row, which set the back-off.
    failures: u32,
    last_error: LastError,
}

pub struct Webhook {
    sender: Sender,
    progress: WebhookProgress,
    is_sending: bool,
}

/// The next events after a webhook's position.
struct EventBatch {
    /// The position that was last committed.
    stored_position: Option<u64>,
    /// The position after which these events begin.
    start: u64,
    /// Each event's id, with the event itself if the webhook wants it.
    events: Vec<(u64, Option<Event>)>,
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
    pub fn new(sender: Sender, me: &mut Context<WebhookProgress>) -> Self {
        me.wake_on(sender.cluster.store().subscribe(Topic::Events));
        Self { sender, progress: WebhookProgress::default(), is_sending: false }
    }
}

impl Actor for Webhook {
    type Message = WebhookProgress;

    async fn wake(&mut self, me: &mut Context<WebhookProgress>) -> anyhow::Result<()> {
        if self.is_sending {
            return Ok(());
        }
        let last_event = self.sender.cluster.store().read(|view| view.last_event()).await?;
        if self.progress.position.is_some_and(|position| position >= last_event) {
            return Ok(());
        }
        self.is_sending = true;
        let sender = self.sender.clone();
        let mut progress = self.progress.clone();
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
        me: &mut Context<WebhookProgress>,
        progress: WebhookProgress,
    ) -> anyhow::Result<()> {
        self.progress = progress;
        self.is_sending = false;
        me.wake_soon();
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

impl Sender {
    /// Posts the next events up to the first that fails, and commits the position that was reached.
    async fn send_batch(&self, progress: &mut WebhookProgress) -> anyhow::Result<()> {
        self.cluster.catch_up().await?;
        let batch = self.read_batch(progress.position).await?;
        progress.position = Some(batch.start);
        let outcome = self.post_all(batch.events, progress).await;
        if let Some(position) = progress.position
            && batch.stored_position != Some(position)
        {
            let save_position = Op::mark(&self.config.actor_name(), &position);
            self.cluster.commit(Command::new(save_position)).await?;
        }
        outcome
    }

    /// `reached` is the position in memory, which is ahead of the stored one if a commit has failed.
    async fn read_batch(&self, reached: Option<u64>) -> store::Result<EventBatch> {
        let mark_name = self.config.actor_name();
        let query = EventQuery {
            kinds: self.config.events.clone(),
            node: self.config.node.clone(),
            rights_holder: self.config.rights_holder.clone(),
            ..EventQuery::default()
        };
        let federation = self.federation.read();
        let reading = self.cluster.store().read(move |view| {
            let stored_position: Option<u64> = view.mark(&mark_name)?;
            // A new webhook begins with what happens from now on.
            let start = stored_position.max(reached).unwrap_or(view.last_event()?);
            let mut events = Vec::new();
            for (id, event) in view.events_to_send(start, EVENTS_PER_BATCH)? {
                let is_wanted =
                    view.shows_event(&event, &query, &Caller::operator(), &federation)?;
                events.push((id, is_wanted.then_some(event)));
            }
            Ok(EventBatch { stored_position, start, events })
        });
        reading.await
    }

    async fn post_all(
        &self,
        events: Vec<(u64, Option<Event>)>,
        progress: &mut WebhookProgress,
    ) -> anyhow::Result<()> {
        for (id, wanted) in events {
            if let Some(event) = wanted {
                self.post(id, &event).await?;
                progress.delivered += 1;
                progress.failures = 0;
            }
            progress.position = Some(id);
        }
        Ok(())
    }

    async fn post(&self, id: u64, event: &Event) -> anyhow::Result<()> {
        let body = serde_json::to_vec(&event.published(id))?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.config.secret.as_bytes());
        let signature = format!("sha256={}", hex::encode(hmac::sign(&key, &body)));
        let mut outgoing = Outgoing::new(Method::POST, self.config.url.clone(), TIMEOUT)
            .with_body("application/json".into(), body);
        outgoing.headers.push((HeaderName::from_static("x-d1cn-signature"), signature));
        let mut reply = self.transport.send(outgoing).await?;
        ensure!((200..300).contains(&reply.status), "the receiver answered {}", reply.status);
        // A connection goes back to the pool only when its reply has been read to the end.
        let _ = reply.bytes(MAX_REPLY_BYTES).await;
        Ok(())
    }
}
