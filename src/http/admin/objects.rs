//! These handlers explain one object to an operator, and carry out the operator's actions on it.

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;

use super::handler::{
    AdminError, AdminState, JsonResult, WithState, invalid, log_event, operator_event, outcome,
};
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::fetch::FetchReason;
use crate::model::record::{CheckReason, Record};
use crate::model::registry::Registry;
use crate::model::reports::Outcome;
use crate::model::reports::objects::{HistoryEntry, ObjectReport};
use crate::model::rpc::ChangeRequest;
use crate::rules::object::explain;
use crate::store::{self, View};
use crate::types::{ApiError, NodeId, Pid};

const MAX_HISTORY_LENGTH: usize = 200;

#[derive(Deserialize)]
pub struct ObjectParams {
    pid: Pid,
    node: Option<NodeId>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ObjectAction {
    Audit,
    Replicate,
    /// Fetch its record from `node` again.
    Fetch,
}

/// A sentence for each refused record and each pending fetch that a node has under this identifier.
fn fetch_notes(view: &View<'_>, registry: &Registry, id: &Pid) -> store::Result<Vec<String>> {
    let mut notes = Vec::new();
    for node in registry.members.keys() {
        let fetch_state = view.fetch_state(node, id)?;
        if let Some(refusal) = fetch_state.refusal {
            notes.push(format!("The record at {node} was refused: {}.", refusal.objection.detail));
        }
        if let Some(fetch) = fetch_state.fetch {
            notes.push(match fetch.last_error {
                Some(error) => format!("A fetch from {node} fails: {error}."),
                None => format!("A fetch from {node} is queued."),
            });
        }
    }
    Ok(notes)
}

/// The record of a pid or of the head of a series, and the `fetch_notes` for that identifier. If there
/// is no record, the notes go into the error, since they may say why.
async fn look_up(state: &AdminState, id: Pid) -> Result<(Record, Vec<String>), AdminError> {
    let registry = state.store().cached().registry;
    let mut unknown = ApiError::unknown_object(&id);
    let found = state.store().read(move |view| {
        let notes = fetch_notes(view, &registry, &id)?;
        let record = view.record(&id)?.or(view.head_of(&id)?);
        Ok((record, notes))
    });
    let (record, notes) = found.await?;
    let Some(record) = record else {
        unknown.description.push('.');
        for note in &notes {
            unknown.description.push(' ');
            unknown.description.push_str(note);
        }
        return Err(unknown.into());
    };
    Ok((record, notes))
}

pub async fn explain(
    State(state): WithState,
    Query(ObjectParams { pid, .. }): Query<ObjectParams>,
) -> JsonResult<ObjectReport> {
    state.cluster.try_catch_up().await;
    let (record, notes) = look_up(&state, pid).await?;
    let mut explanation = explain::explain(&record, &state.federation.read());
    explanation.notes.extend(notes);
    let events =
        state.store().read(move |view| view.history(&record.meta.pid, MAX_HISTORY_LENGTH)).await?;
    let history = events.into_iter().map(|event| HistoryEntry {
        time: event.at,
        event: event.kind,
        node: event.node,
        subject: event.subject,
        detail: event.detail,
    });
    Ok(Json(ObjectReport { explanation, history: history.collect() }))
}

pub async fn act(
    State(state): WithState,
    Path(action): Path<ObjectAction>,
    Query(ObjectParams { pid, node }): Query<ObjectParams>,
) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    let (change, what) = match action {
        ObjectAction::Audit => (Change::Check { node, reason: CheckReason::Asked }, "audited"),
        ObjectAction::Replicate => (Change::Review, "planned"),
        ObjectAction::Fetch => {
            let node = node.ok_or_else(|| invalid("node: is missing"))?;
            return fetch(&state, pid, node).await;
        }
    };
    let (record, _) = look_up(&state, pid).await?;
    let pid = record.meta.pid;
    state.pids.change(ChangeRequest::new(pid.clone(), change)).await?;
    let message = format!("{pid} will be {what} now");
    log_event(&state, operator_event(&message).about(&pid)).await?;
    outcome(message)
}

async fn fetch(state: &AdminState, pid: Pid, node: NodeId) -> JsonResult<Outcome> {
    let pids = vec![(pid.clone(), FetchReason::Synchronize)];
    state.cluster.commit(Command::new(Op::QueueFetches { node: node.clone(), pids })).await?;
    let message = format!("{pid} will be fetched now");
    log_event(state, operator_event(&message).about(&pid).on(&node)).await?;
    outcome(message)
}
