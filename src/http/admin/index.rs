//! The search index, for operators.

use axum::Json;
use axum::extract::{Query, State};

use super::handler::{Refusal, Reply, Shared, logged};
use crate::model::caller::Caller;
use crate::model::reports::Outcome;
use crate::model::reports::index::IndexReport;
use crate::search::solr::Request;
use crate::store::blocking;
use crate::types::Timestamp;

pub async fn report(State(hub): Shared) -> Reply<IndexReport> {
    hub.cluster.is_current().await;
    let mut report =
        IndexReport { own: hub.index_status().await?, hosts: Vec::new(), unreachable: Vec::new() };
    for (host, status) in hub.index_statuses().await {
        report.unreachable.extend(status.is_none().then_some(host));
        report.hosts.extend(status);
    }
    Ok(Json(report))
}

pub async fn rebuild(State(hub): Shared) -> Reply<Outcome> {
    hub.cluster.catch_up().await?;
    hub.rebuild_index();
    let when =
        if hub.federation().settings.index.paused { "once indexing is resumed" } else { "now" };
    logged(
        &hub,
        |event| event,
        format!("the search index of {} is rebuilt {when}", hub.cluster.host()),
    )
    .await
}

/// Solr's parameters and its JSON, over all objects.
pub async fn search(
    State(hub): Shared,
    Query(mut pairs): Query<Vec<(String, String)>>,
) -> Result<impl axum::response::IntoResponse, Refusal> {
    hub.cluster.is_current().await;
    pairs.push(("wt".into(), "json".into()));
    let request = blocking(move || Ok(Request::new(pairs, Timestamp::now()))).await??;
    let reply = hub.search(request, Caller::operator(), ()).await?;
    let (media_type, body) = blocking(move || Ok(reply.body())).await?;
    Ok(([("content-type", media_type)], body))
}
