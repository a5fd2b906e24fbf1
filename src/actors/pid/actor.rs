//! One actor per pid, in place of a lock: read the record, decide, propose. It calls no Member Node.

use std::sync::Arc;

use serde::Serialize;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::model::change::Denial;
use crate::model::command::{Caps, Command, Op, Put, Receipt};
use crate::model::event::EventKind;
use crate::model::fetch::FetchOutcome;
use crate::model::record::Record;
use crate::model::rpc::ChangeRequest;
use crate::model::unavailable::Unavailable;
use crate::rules::object::change::decide;

pub struct PidMessage {
    pub order: ChangeRequest,
    pub reply: oneshot::Sender<Result<Receipt, Unavailable>>,
    /// Tells the router, by being dropped, that the actor is done with this.
    pub tally: Option<Arc<()>>,
    _admitted: OwnedSemaphorePermit,
}

impl PidMessage {
    pub fn new(
        order: ChangeRequest,
        reply: oneshot::Sender<Result<Receipt, Unavailable>>,
        admitted: OwnedSemaphorePermit,
    ) -> Self {
        Self { order, reply, tally: None, _admitted: admitted }
    }
}

#[derive(Default, Serialize)]
struct Observed {
    /// Committed by this actor.
    changes: u64,
    /// Those of them that callers of the API asked for.
    edits: u64,
    refused: u64,
    serial_version: Option<u64>,
}

pub struct PidActor {
    hub: Arc<Hub>,
    observe: Observed,
}

impl PidActor {
    pub fn new(hub: Arc<Hub>) -> Self {
        Self { hub, observe: Observed::default() }
    }

    async fn carry_out(&mut self, order: &ChangeRequest) -> Result<Receipt, Unavailable> {
        let hub = self.hub.clone();
        hub.cluster.caught_up_to(order.after_index).await?;
        let mut refused_at = None;
        loop {
            let read = hub.store.look_up(|view| {
                Ok((
                    view.record(&order.pid)?,
                    order.request_id.map(|it| view.receipt(it)).transpose()?,
                ))
            });
            let known = match read.await.map_err(Unavailable::other)? {
                (_, Some(Some(first_receipt))) => return Ok(first_receipt),
                (record, _) => record,
            };
            let revision = Some(known.as_ref().map(|record| record.revision));
            // Refused although the record stood still: a limit or the fence was the cause.
            if std::mem::replace(&mut refused_at, revision) == revision {
                return Ok(Err(Denial::Outdated));
            }
            match self.decide_and_propose(order, known).await? {
                Err(Denial::Outdated) => {}
                receipt => return Ok(receipt),
            }
        }
    }

    async fn decide_and_propose(
        &mut self,
        order: &ChangeRequest,
        known: Option<Record>,
    ) -> Result<Receipt, Unavailable> {
        let federation = self.hub.federation();
        let decision = match decide(&order.pid, known.as_ref(), order.change.clone(), &federation) {
            Ok(decision) => decision,
            Err(denial) => return Ok(Err(denial)),
        };
        drop(known);
        let serial_version = decision.record.as_ref().map(|record| record.meta.serial_version);
        let mut fetch_result = order.fetch_result.clone();
        if let Some((fetch_result, objection)) = fetch_result.as_mut().zip(decision.objection)
            && fetch_result.outcome == FetchOutcome::Taken
        {
            fetch_result.outcome = FetchOutcome::Refused(objection);
        }
        let op = match (decision.record, fetch_result) {
            (None, None) => return Ok(Ok(())),
            (None, Some(fetch_result)) => Op::FinishFetch(fetch_result),
            (Some(record), fetch_result) => {
                let limits = &federation.settings.replication;
                let caps = Caps {
                    per_target: limits.max_per_target.get(),
                    per_source: limits.max_per_source.get(),
                };
                let last_chunk = order.last_chunk.clone();
                let (events, bad_original) = (decision.events, decision.bad_original);
                for event in &events {
                    let node = event.node.as_ref().map(|node| node.as_str());
                    let (pid, detail) = (order.pid.as_str(), &event.detail);
                    match event.kind {
                        EventKind::CopyInvalidated => {
                            tracing::warn!(pid, node, detail, "invalidating a copy")
                        }
                        kind => {
                            tracing::debug!(pid, node, event = %kind, detail, "changing a record")
                        }
                    }
                }
                Op::Put(Box::new(Put {
                    record,
                    events,
                    last_chunk,
                    fetch_result,
                    bad_original,
                    caps,
                }))
            }
        };
        let command = Command {
            request_id: order.request_id,
            at: federation.now,
            bounds: federation.bounds,
            fence: order.fence.clone(),
            op,
        };
        let receipt = self.hub.cluster.propose_here(command).await?;
        if serial_version.is_some() && receipt.is_ok() {
            self.observe.changes += 1;
            self.observe.edits += u64::from(order.request_id.is_some());
            self.observe.serial_version = serial_version;
        }
        Ok(receipt)
    }
}

impl Worker for PidActor {
    type Message = PidMessage;

    async fn wake(&mut self, _: &mut Context<PidMessage>) -> anyhow::Result<()> {
        Ok(())
    }

    async fn handle(
        &mut self,
        _: &mut Context<PidMessage>,
        message: PidMessage,
    ) -> anyhow::Result<()> {
        if !message.reply.is_closed() {
            let outcome = self.carry_out(&message.order).await;
            self.observe.refused += u64::from(matches!(outcome, Ok(Err(_))));
            let _ = message.reply.send(outcome);
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.observe
    }
}
