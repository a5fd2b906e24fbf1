//! What the admin API's handlers share: their state, and how they answer or refuse.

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
use crate::model::command::{Command, Op};
use crate::model::event::{Event, EventKind};
use crate::model::reports::Outcome;
use crate::store::Store;
use crate::trust::Trust;
use crate::types::{ApiError, ErrorKind, NodeId, Timestamp};

/// An error as `{"error": "…"}`.
pub struct AdminError(pub ApiError);

/// The name by which `metrics.rs` imports `AdminError`.
pub type Refusal = AdminError;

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
pub type Shared = State<Arc<AdminState>>;

/// What the handlers work with.
pub struct AdminState {
    pub cluster: Cluster,
    pub trust: Arc<Trust>,
    pub federation: FederationReader,
    pub pids: PidClient,
    pub hosts: HostClient,
    pub search: SearchHandle,
    pub has_webhooks: bool,
}

impl AdminState {
    pub fn store(&self) -> &Store {
        self.cluster.store()
    }
}

pub fn invalid(cause: impl std::fmt::Display) -> AdminError {
    ErrorKind::InvalidRequest.because(cause).into()
}

pub fn outcome(message: String) -> JsonResult<Outcome> {
    Ok(Json(Outcome { message }))
}

/// Logs an action that leaves no event of its own.
pub async fn logged(
    state: &AdminState,
    about: impl FnOnce(Event) -> Event,
    message: String,
) -> JsonResult<Outcome> {
    let event = about(Event::new(EventKind::Operator, Timestamp::now(), &message));
    state.cluster.commit(Command::once(Op::Note(event))).await?;
    outcome(message)
}

#[derive(Deserialize)]
pub struct NodeParams {
    pub(super) id: NodeId,
    pub(super) successor: Option<NodeId>,
    #[serde(default)]
    pub full: bool,
    #[serde(default)]
    pub accept_loss: bool,
}
