//! The admin listener: one JSON API for the command line and the console, the actor tree, health.

mod cluster;
mod data;
mod metrics;
mod nodes;
mod objects;
mod problems;
mod settings;
mod status;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use rustls::ServerConfig;
use serde_json::json;
use tower_service::Service as _;

pub use cluster::Trees;
pub use nodes::{Health, NodeReport};
pub use objects::ObjectReport;
pub use problems::ProblemPage;
pub use settings::Setting;
pub use status::Status;

use super::callers::{bearer, is_secret};
use super::listener::{Peer, Service};
use super::traffic::Traffic;
use super::{Request, Response};
use crate::actors::Hub;
use crate::rules::event::{Event, EventKind};
use crate::store::{Command, Op};
use crate::types::{ApiError, ErrorKind, Timestamp};

pub struct Admin {
    hub: Arc<Hub>,
    token: String,
    uses_tls: bool,
    router: Router,
}

/// An error as `{"error": "…"}`.
struct Refusal(ApiError);

impl<E: Into<ApiError>> From<E> for Refusal {
    fn from(cause: E) -> Self {
        Self(cause.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status =
            StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, Json(json!({ "error": self.0.description }))).into_response()
    }
}

type Reply<T> = Result<Json<T>, Refusal>;
type Shared = State<Arc<Hub>>;

fn invalid(cause: impl std::fmt::Display) -> Refusal {
    ErrorKind::InvalidRequest.because(cause).into()
}

/// What an action answers with.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Outcome {
    pub message: String,
}

fn outcome(message: String) -> Reply<Outcome> {
    Ok(Json(Outcome { message }))
}

/// Logs an action that leaves no event of its own.
async fn logged(hub: &Hub, about: impl FnOnce(Event) -> Event, message: String) -> Reply<Outcome> {
    let event = about(Event::new(EventKind::Operator, Timestamp::now(), &message));
    hub.commit(Command::once(Op::Note(event))).await?;
    outcome(message)
}

impl Admin {
    pub fn new(hub: Arc<Hub>, token: String, uses_tls: bool, traffic: Arc<Traffic>) -> Self {
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(status::ready))
            .route("/metrics", get(metrics::page).layer(Extension(traffic)))
            .route("/debug/actors", get(cluster::trees))
            .route("/debug/routes", get(status::routes))
            .route("/api/actor/restart", post(cluster::restart_actor))
            .route("/api/status", get(status::status))
            .route("/api/problems", get(problems::list))
            .route("/api/nodes", get(nodes::list))
            .route("/api/node", get(nodes::show))
            .route("/api/node/survey", get(nodes::survey))
            .route("/api/node/{action}", post(nodes::act))
            .route("/api/object", get(objects::explain))
            .route("/api/object/{action}", post(objects::act))
            .route("/api/settings", get(settings::list).post(settings::set))
            .route("/api/formats", post(data::import_formats))
            .route("/api/check", get(data::check))
            .route("/api/backup", get(data::backup))
            .route("/api/cluster", get(cluster::report))
            .route("/api/cluster/add", post(cluster::add))
            .route("/api/cluster/remove", post(cluster::remove))
            .with_state(hub.clone());
        Self { hub, token, uses_tls, router }
    }
}

impl Service for Admin {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        self.uses_tls.then(|| self.hub.trust.keys().plain_server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, _: Arc<Peer>) -> Response {
        let is_open = matches!(request.uri().path(), "/healthz" | "/readyz");
        if !is_open && !is_secret(bearer(request.headers()), &self.token) {
            let advice = "this needs Authorization: Bearer with the content of admin.token in the data folder";
            return Refusal(ErrorKind::NotAuthorized.because(advice)).into_response();
        }
        let Ok(response) = self.router.clone().call(request).await;
        response
    }
}
