//! The admin listener serves one JSON API, which both the command line and the console use, and also
//! the metrics and the console's files.
//!
//! This file lists the routes and checks the admin token. Only the health checks and signing in need no
//! token or cookie. The types of the responses are in `model/reports/`, unless only the console reads them.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `handler.rs` | What the handlers share: their state, their error type and `logged`. |
//! | `status.rs` | The summary of the federation's health, and the list of DataONE's methods. |
//! | `problems.rs` | The problems that need an operator. |
//! | `nodes.rs` | Reports on Member Nodes, and the actions on them. |
//! | `drain.rs` | Draining and removing a node, and what losing it would cost. |
//! | `objects.rs` | The report on one object, and the actions on it. |
//! | `cluster.rs` | The cluster's hosts, and their actors. |
//! | `settings.rs` | Reading and changing live settings. |
//! | `index.rs` | The search index: its status, rebuilding it, and searching as the operator. |
//! | `data.rs` | Checking the store, backing it up, and loading formats. |
//! | `import.rs` | Importing from another Coordinating Node. |
//! | `history.rs` | Recent activity, for the console's plots. |
//! | `metrics.rs` | `/metrics`, for Prometheus. |

mod cluster;
mod data;
mod drain;
mod handler;
mod history;
mod import;
mod index;
mod metrics;
mod nodes;
mod objects;
mod problems;
mod settings;
mod status;

use std::sync::Arc;

use axum::http::header;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Router};
use rustls::ServerConfig;
use tower_service::Service as _;

use super::authenticator::{bearer, is_secret};
use super::console::{self, SignIns};
use super::listener::{ConnectionInfo, HttpService};
use super::respond::set_header;
use super::traffic::Traffic;
use super::{Request, Response, health};
use crate::actors::Actors;
use crate::cluster::Cluster;
use crate::trust::Trust;
use crate::types::ErrorKind;
use handler::{AdminError, AdminState};

/// The service behind the admin listener.
pub struct Admin {
    state: Arc<AdminState>,
    token: String,
    sign_ins: SignIns,
    uses_tls: bool,
    router: Router,
}

fn router(state: Arc<AdminState>) -> Router {
    let history = history::History::start_recording(state.store().clone());
    let running_import = import::RunningImport::default();
    Router::new()
        .route("/metrics", get(metrics::page))
        .route("/debug/actors", get(cluster::trees))
        .route("/debug/routes", get(status::routes))
        .route("/api/actor/restart", post(cluster::restart_actor))
        .route("/api/status", get(status::status))
        .route("/api/history", get(history::samples).layer(Extension(history)))
        .route("/api/import/step", post(import::step).layer(Extension(running_import)))
        .route("/api/import/forecast", get(import::forecast))
        .route("/api/index", get(index::report))
        .route("/api/index/rebuild", post(index::rebuild))
        .route("/api/search", get(index::search))
        .route("/api/problems", get(problems::list))
        .route("/api/nodes", get(nodes::list))
        .route("/api/node", get(nodes::show))
        .route("/api/node/survey", get(drain::survey))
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
        .with_state(state)
}

impl Admin {
    pub fn new(
        cluster: Cluster,
        trust: Arc<Trust>,
        actors: &Actors,
        token: String,
        uses_tls: bool,
        traffic: Arc<Traffic>,
    ) -> Self {
        let state = Arc::new(AdminState {
            cluster,
            trust,
            federation: actors.federation.clone(),
            pids: actors.pids.clone(),
            hosts: actors.hosts.clone(),
            search: actors.search.clone(),
            has_webhooks: actors.has_webhooks,
            traffic,
        });
        let router = router(state.clone());
        Self { sign_ins: SignIns::new(&token, uses_tls), state, token, uses_tls, router }
    }

    async fn route(&self, request: Request) -> Response {
        let method = request.method();
        let path = request.uri().path();
        let headers = request.headers();
        if SignIns::is_sign_in(method, request.uri()) {
            return self.sign_ins.sign_in(request, &self.token).await;
        }
        if let Some(health) = health::answer(method, path, &self.state.cluster).await {
            return health;
        }
        let is_admitted =
            is_secret(bearer(headers), &self.token) || self.sign_ins.admit(method, headers);
        if !is_admitted {
            if path == "/" {
                return SignIns::form();
            }
            let advice = "this needs Authorization: Bearer with the content of admin.token in the data folder";
            return AdminError(ErrorKind::NotAuthorized.because(advice)).into_response();
        }
        if let Some(file) = console::file(path) {
            return file;
        }
        let Ok(response) = self.router.clone().call(request).await;
        response
    }
}

impl HttpService for Admin {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        self.uses_tls.then(|| self.state.trust.keys().plain_server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, _: Arc<ConnectionInfo>) -> Response {
        let mut response = self.route(request).await;
        set_header(&mut response, header::CACHE_CONTROL, "no-store");
        set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        response
    }
}
