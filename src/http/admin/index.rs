//! The search index, for operators.

use axum::Json;
use axum::extract::{Query, State};

use super::handler::{AdminError, JsonResult, Shared, logged};
use crate::model::caller::Caller;
use crate::model::reports::Outcome;
use crate::model::reports::index::IndexReport;
use crate::search::solr::Request;
use crate::store::blocking;
use crate::types::Timestamp;

pub async fn report(State(state): Shared) -> JsonResult<IndexReport> {
    state.cluster.is_current().await;
    let mut report = IndexReport {
        own: state.search.status().await?,
        hosts: Vec::new(),
        unreachable: Vec::new(),
    };
    for (host, status) in state.hosts.index_statuses().await {
        report.unreachable.extend(status.is_none().then_some(host));
        report.hosts.extend(status);
    }
    Ok(Json(report))
}

pub async fn rebuild(State(state): Shared) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    state.search.request_rebuild();
    let when = if state.federation.read().settings.index.paused {
        "once indexing is resumed"
    } else {
        "now"
    };
    logged(
        &state,
        |event| event,
        format!("the search index of {} is rebuilt {when}", state.cluster.host()),
    )
    .await
}

/// Solr's parameters and its JSON, over all objects.
pub async fn search(
    State(state): Shared,
    Query(mut pairs): Query<Vec<(String, String)>>,
) -> Result<impl axum::response::IntoResponse, AdminError> {
    state.cluster.is_current().await;
    pairs.push(("wt".into(), "json".into()));
    let request = blocking(move || Ok(Request::new(pairs, Timestamp::now()))).await??;
    let reply = state.search.search(request, Caller::operator(), ()).await?;
    let (media_type, body) = blocking(move || Ok(reply.body())).await?;
    Ok(([("content-type", media_type)], body))
}
