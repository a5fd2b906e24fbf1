//! The pid actor reads its record, has a rule decide the change, and proposes the result.
//!
//! It never calls a Member Node, so one slow node cannot hold up the changes to an object.

use std::sync::Arc;

use serde::Serialize;

use crate::actors::federation::FederationReader;
use crate::actors::runtime::mailboxes::AdmittedChange;
use crate::actors::runtime::supervision::{Actor, Context};
use crate::cluster::Cluster;
use crate::model::change::Denial;
use crate::model::command::{Caps, Command, Op, Put, Receipt};
use crate::model::event::{Event, EventKind};
use crate::model::fetch::FetchOutcome;
use crate::model::record::Record;
use crate::model::rpc::{ChangeRecord, ChangeRequest, Committed};
use crate::model::settings::ReplicationSettings;
use crate::model::unavailable::Unavailable;
use crate::rules::object::change::{Decision, decide};
use crate::types::Pid;

pub struct PidMessage {
    pub change: AdmittedChange,
    /// The router counts the clones of this, to know whether the actor still has work.
    pub _pending: Arc<()>,
}

#[derive(Default, Serialize)]
struct Observed {
    /// The changes that this actor has committed.
    changes: u64,
    /// Those of them that callers of the API asked for.
    edits: u64,
    refused: u64,
    serial_version: Option<u64>,
}

pub struct PidActor {
    cluster: Cluster,
    federation: FederationReader,
    observed: Observed,
}

impl PidActor {
    pub fn new(cluster: Cluster, federation: FederationReader) -> Self {
        Self { cluster, federation, observed: Observed::default() }
    }

    async fn change_record(
        &mut self,
        request: Box<ChangeRequest>,
    ) -> Result<Committed, Unavailable> {
        let receipt = self.commit_on_current_record(&request).await?;
        match &receipt {
            Ok(()) => tracing::debug!("a change is done"),
            Err(denial) => {
                tracing::debug!(cause = denial.to_string(), "a change is refused");
                self.observed.refused += 1;
            }
        }
        Ok(Committed { receipt, index: self.cluster.store().applied_index() })
    }

    /// A proposal of this actor's predecessor, or of a former leader, may still change the record after
    /// it was read. `apply` then refuses ours as outdated, and the change is decided again.
    async fn commit_on_current_record(
        &mut self,
        request: &ChangeRequest,
    ) -> Result<Receipt, Unavailable> {
        self.cluster.caught_up_to(request.after_index).await?;
        let mut last_tried = None;
        loop {
            let reading = self.cluster.store().look_up(|view| {
                let record = view.record(&request.pid)?;
                let earlier_receipt = match request.request_id {
                    Some(id) => view.receipt(id)?,
                    None => None,
                };
                Ok((record, earlier_receipt))
            });
            let (record, earlier_receipt) = reading.await.map_err(Unavailable::other)?;
            if let Some(receipt) = earlier_receipt {
                return Ok(receipt);
            }
            // If the record has stood still, then a limit or the fence was what refused the last try.
            let revision = record.as_ref().map(|record| record.revision);
            if last_tried == Some(revision) {
                return Ok(Err(Denial::Outdated));
            }
            last_tried = Some(revision);

            let receipt = self.decide_and_propose(request, record).await?;
            if !matches!(receipt, Err(Denial::Outdated)) {
                return Ok(receipt);
            }
        }
    }

    async fn decide_and_propose(
        &mut self,
        request: &ChangeRequest,
        known: Option<Record>,
    ) -> Result<Receipt, Unavailable> {
        let federation = self.federation.read();
        let decision =
            match decide(&request.pid, known.as_ref(), request.change.clone(), &federation) {
                Ok(decision) => decision,
                Err(denial) => return Ok(Err(denial)),
            };
        // Thousands of actors may wait for their commits at once, and none needs the old record then.
        drop(known);
        let new_serial_version = decision.record.as_ref().map(|record| record.meta.serial_version);
        let Some(op) = operation(decision, request, &federation.settings.replication) else {
            return Ok(Ok(()));
        };
        let command = Command {
            request_id: request.request_id,
            at: federation.now,
            bounds: federation.bounds,
            fence: request.fence.clone(),
            op,
        };
        let receipt = self.cluster.propose_here(command).await?;
        if new_serial_version.is_some() && receipt.is_ok() {
            self.observed.changes += 1;
            self.observed.edits += u64::from(request.request_id.is_some());
            self.observed.serial_version = new_serial_version;
        }
        Ok(receipt)
    }
}

/// What to commit for a decision, if anything.
fn operation(
    decision: Decision,
    request: &ChangeRequest,
    settings: &ReplicationSettings,
) -> Option<Op> {
    let Decision { record, events, bad_original, objection } = decision;
    let mut fetch_result = request.fetch_result.clone();
    // The job that fetched the record could not know that a part of it would be refused.
    if let Some(fetch_result) = &mut fetch_result
        && let Some(objection) = objection
        && fetch_result.outcome == FetchOutcome::Taken
    {
        fetch_result.outcome = FetchOutcome::Refused(objection);
    }
    let Some(record) = record else { return fetch_result.map(Op::FinishFetch) };
    log_events(&request.pid, &events);
    let caps = Caps {
        per_target: settings.max_per_target.get(),
        per_source: settings.max_per_source.get(),
    };
    let last_chunk = request.last_chunk.clone();
    Some(Op::Put(Box::new(Put { record, events, last_chunk, fetch_result, bad_original, caps })))
}

fn log_events(pid: &Pid, events: &[Event]) {
    let pid = pid.as_str();
    for event in events {
        let node = event.node.as_ref().map(|node| node.as_str());
        let detail = &event.detail;
        match event.kind {
            EventKind::CopyInvalidated => tracing::warn!(pid, node, detail, "invalidating a copy"),
            kind => tracing::debug!(pid, node, event = %kind, detail, "changing a record"),
        }
    }
}

impl Actor for PidActor {
    type Message = PidMessage;

    async fn handle(
        &mut self,
        _: &mut Context<PidMessage>,
        message: PidMessage,
    ) -> anyhow::Result<()> {
        // The rest of the message is kept to the end, since it marks the change as still in flight.
        let call = message.change.call;
        if !call.is_abandoned() {
            call.answer(|ChangeRecord(request)| self.change_record(request)).await;
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.observed
    }
}
