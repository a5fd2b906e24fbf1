//! One object, for operators.

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;

use super::handler::{AdminError, AdminState, JsonResult, Shared, invalid, logged};
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::fetch::FetchReason;
use crate::model::record::{CheckReason, Record};
use crate::model::reports::Outcome;
use crate::model::reports::objects::{HistoryEntry, ObjectReport};
use crate::model::rpc::ChangeRequest;
use crate::rules::object::explain;
use crate::types::{ApiError, NodeId, Pid};

const MAX_HISTORY_LENGTH: usize = 200;

#[derive(Deserialize)]
pub struct ObjectParams {
    pid: Pid,
    node: Option<NodeId>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Audit,
    Replicate,
    /// Fetch its record from `node` again.
    Fetch,
}

/// The record, and what nodes have pending or refused under its identifier.
async fn look_up(state: &AdminState, id: Pid) -> Result<(Record, Vec<String>), AdminError> {
    let registry = state.store().cached().registry;
    let found = state.store().read(move |view| {
        let mut notes = Vec::new();
        for node in registry.members.keys() {
            let fetch_state = view.fetch_state(node, &id)?;
            notes.extend(
                fetch_state.refusal.map(|it| {
                    format!("The record at {node} was refused: {}.", it.objection.detail)
                }),
            );
            let pending = |error: Option<String>| {
                error.map_or("is queued".into(), |error| format!("fails: {error}"))
            };
            notes.extend(
                fetch_state
                    .fetch
                    .map(|it| format!("A fetch from {node} {}.", pending(it.last_error))),
            );
        }
        let mut unknown = ApiError::unknown_object(&id);
        unknown.description = [vec![unknown.description + "."], notes.clone()].concat().join(" ");
        Ok(view.record(&id)?.or(view.head_of(&id)?).map(|record| (record, notes)).ok_or(unknown))
    });
    Ok(found.await??)
}

pub async fn explain(
    State(state): Shared,
    Query(ObjectParams { pid, .. }): Query<ObjectParams>,
) -> JsonResult<ObjectReport> {
    state.cluster.is_current().await;
    let (record, notes) = look_up(&state, pid).await?;
    let mut explanation = explain::explain(&record, &state.federation.read());
    explanation.notes.extend(notes);
    let events =
        state.store().read(move |view| view.history(&record.meta.pid, MAX_HISTORY_LENGTH)).await?;
    let history = events.into_iter().map(|it| HistoryEntry {
        time: it.at,
        event: it.kind,
        node: it.node,
        subject: it.subject,
        detail: it.detail,
    });
    Ok(Json(ObjectReport { explanation, history: history.collect() }))
}

pub async fn act(
    State(state): Shared,
    Path(action): Path<Action>,
    Query(ObjectParams { pid, node }): Query<ObjectParams>,
) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    let (change, what) = match action {
        Action::Audit => (Change::Check { node, reason: CheckReason::Asked }, "audited"),
        Action::Replicate => (Change::Review, "planned"),
        Action::Fetch => {
            let node = node.ok_or_else(|| invalid("node: is missing"))?;
            state
                .cluster
                .commit(Command::new(Op::QueueFetches {
                    node: node.clone(),
                    pids: vec![(pid.clone(), FetchReason::Synchronize)],
                }))
                .await?;
            return logged(
                &state,
                |event| event.about(&pid).on(&node),
                format!("{pid} will be fetched now"),
            )
            .await;
        }
    };
    let pid = look_up(&state, pid).await?.0.meta.pid;
    state.pids.change(ChangeRequest::new(pid.clone(), change)).await?;
    logged(&state, |event| event.about(&pid), format!("{pid} will be {what} now")).await
}
