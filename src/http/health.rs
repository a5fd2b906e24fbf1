//! Both listeners answer `/healthz` and `/readyz`, and ask for no credentials there.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use hyper::Method;
use serde_json::json;

use super::Response;
use crate::cluster::Cluster;

/// Answers a health check. Returns `None` if the request is not a health check.
pub async fn answer(method: &Method, path: &str, cluster: &Cluster) -> Option<Response> {
    if ![Method::GET, Method::HEAD].contains(method) {
        return None;
    }
    match path {
        "/healthz" => Some("ok\n".into_response()),
        "/readyz" => Some(match cluster.check_ready().await {
            Ok(()) => "ready\n".into_response(),
            Err(cause) => {
                let body = Json(json!({ "error": cause.to_string() }));
                (StatusCode::SERVICE_UNAVAILABLE, body).into_response()
            }
        }),
        _ => None,
    }
}
