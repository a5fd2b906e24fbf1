//! The admin API's handlers share the state, the error type and the helpers in this module.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::json;

use crate::actors::{FederationReader, HostClient, PidClient, SearchHandle};
use crate::cluster::Cluster;
use crate::http::Response;
use crate::http::traffic::Traffic;
use crate::model::command::{Command, Op};
use crate::model::event::{Event, EventKind};
use crate::model::reports::Outcome;
use crate::store::Store;
use crate::trust::Trust;
use crate::types::{ApiError, ErrorKind, NodeId, Timestamp};

/// An error of the admin API. It is sent as `{"error": "…"}`, where DataONE's API would send XML.
pub struct AdminError(pub ApiError);

impl<E: Into<ApiError>> From<E> for AdminError {
    fn from(cause: E) -> Self {
        Self(cause.into())
    }
}

impl IntoResponse for AdminError {
    fn into_response(self) -> Response {
        let status =
            StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, Json(json!({ "error": self.0.description }))).into_response()
    }
}

pub type JsonResult<T> = Result<Json<T>, AdminError>;
/// The extractor through which a handler gets the `AdminState`.
pub type WithState = State<Arc<AdminState>>;

/// What the handlers work with.
pub struct AdminState {
    pub cluster: Cluster,
    pub trust: Arc<Trust>,
    pub federation: FederationReader,
    pub pids: PidClient,
    pub hosts: HostClient,
    pub search: SearchHandle,
    pub has_webhooks: bool,
    pub traffic: Arc<Traffic>,
}

impl AdminState {
    pub fn store(&self) -> &Store {
        self.cluster.store()
    }
}

pub fn invalid(cause: impl std::fmt::Display) -> AdminError {
    ErrorKind::InvalidRequest.because(cause).into()
}

/// Answers an action with a message for the operator. The log gets it too, under the request's id.
pub fn outcome(message: String) -> JsonResult<Outcome> {
    tracing::info!(outcome = message, "an operator acted");
    Ok(Json(Outcome { message }))
}

/// The event that records an operator's action. `Event::on` and `Event::about` add a node or an object.
pub fn operator_event(message: &str) -> Event {
    Event::new(EventKind::Operator, Timestamp::now(), message)
}

/// Adds an event to the event log, for an action that leaves no event of its own.
pub async fn log_event(state: &AdminState, event: Event) -> Result<(), AdminError> {
    state.cluster.commit(Command::once(Op::Note(event))).await?;
    Ok(())
}

/// Logs `message` as an event that concerns no particular node or object, and answers with it.
pub async fn logged(state: &AdminState, message: String) -> JsonResult<Outcome> {
    log_event(state, operator_event(&message)).await?;
    outcome(message)
}

/// The query of the routes about one node.
#[derive(Deserialize)]
pub struct NodeParams {
    pub id: NodeId,
    /// For a drain or its survey: the node that takes over as the authority of this node's originals.
    pub successor: Option<NodeId>,
    /// For a harvest: list all the node's objects, and not only the changes.
    #[serde(default)]
    pub full: bool,
    /// For a removal: go ahead even if objects would be lost.
    #[serde(default)]
    pub accept_loss: bool,
}
