//! These handlers report on the search index, rebuild it, and search it for an operator.

use axum::Json;
use axum::extract::{Query, State};

use super::handler::{AdminError, JsonResult, WithState, logged};
use crate::model::caller::Caller;
use crate::model::reports::Outcome;
use crate::model::reports::index::IndexReport;
use crate::search::solr::SolrRequest;
use crate::store::blocking;
use crate::types::Timestamp;

pub async fn report(State(state): WithState) -> JsonResult<IndexReport> {
    state.cluster.try_catch_up().await;
    let mut report = IndexReport {
        own: state.search.status().await?,
        hosts: Vec::new(),
        unreachable: Vec::new(),
    };
    for (host, status) in state.hosts.index_statuses().await {
        match status {
            Some(status) => report.hosts.push(status),
            None => report.unreachable.push(host),
        }
    }
    Ok(Json(report))
}

/// Rebuilds this host's index only.
pub async fn rebuild(State(state): WithState) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    state.search.request_rebuild();
    let when = if state.federation.read().settings.index.paused {
        "once indexing is resumed"
    } else {
        "now, in the background"
    };
    let message = format!("the search index of {} is rebuilt {when}", state.cluster.host());
    logged(&state, message).await
}

/// Searches all objects, whatever their access rules. It takes Solr's parameters and answers in Solr's
/// JSON.
pub async fn search(
    State(state): WithState,
    Query(mut pairs): Query<Vec<(String, String)>>,
) -> Result<impl axum::response::IntoResponse, AdminError> {
    state.cluster.try_catch_up().await;
    pairs.push(("wt".into(), "json".into()));
    let base_url = state.federation.read().cn.base_url.clone();
    let request =
        blocking(move || Ok(SolrRequest::new(pairs, Timestamp::now(), &base_url))).await??;
    let reply = state.search.search(request, Caller::operator(), ()).await?;
    let (media_type, body) = blocking(move || Ok(reply.body())).await?;
    Ok(([("content-type", media_type)], body))
}
