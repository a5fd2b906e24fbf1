//! These handlers work on the store as a whole: they check it, back it up, and load formats into it.

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::{Query, State};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use super::handler::{AdminError, JsonResult, WithState, invalid, logged};
use crate::model::command::{Command, Op};
use crate::model::reports::Outcome;
use crate::model::reports::cluster::CheckReport;
use crate::store::dump;
use crate::types::xml::FromXml;
use crate::types::{ApiError, FormatList};

pub async fn import_formats(State(state): WithState, body: Bytes) -> JsonResult<Outcome> {
    let (FormatList(formats), version) =
        FormatList::with_version_from_xml(&body).map_err(invalid)?;
    if formats.is_empty() {
        return Err(invalid("the list holds no <objectFormat>"));
    }
    state.cluster.catch_up().await?;
    let registry = state.store().cached().registry;
    let formats: Vec<_> =
        formats.into_iter().map(|it| registry.completed_format(it, version)).collect();
    let new = formats.iter().filter(|format| !registry.formats.contains_key(&format.id)).count();
    let message = format!("loaded {} formats, {new} of them new", formats.len());
    state.cluster.commit(Command::new(Op::Formats(formats))).await?;
    logged(&state, message).await
}

pub async fn check(State(state): WithState) -> JsonResult<CheckReport> {
    state.cluster.try_catch_up().await;
    Ok(Json(state.cluster.check().await?))
}

#[derive(serde::Deserialize)]
pub struct BackupParams {
    /// Make the backup even if this host cannot reach a majority.
    #[serde(default)]
    allow_stale: bool,
}

/// Streams a dump of the store. A dump that breaks off lacks its closing checksum, so it cannot be
/// mistaken for a complete dump.
pub async fn backup(
    State(state): WithState,
    Query(BackupParams { allow_stale }): Query<BackupParams>,
) -> Result<Body, AdminError> {
    if state.store().is_placeholder() {
        let advice = "this host cannot open its state: use another host, or an earlier backup";
        return Err(ApiError::unavailable(advice).into());
    }
    if !state.cluster.try_catch_up().await && !allow_stale {
        let advice = "this host cannot reach a majority, so its data may be old: use another, or --allow-stale";
        return Err(ApiError::unavailable(advice).into());
    }
    let (sink, source) = tokio::io::duplex(256 << 10);
    let sink = SyncIoBridge::new(sink);
    tokio::spawn(async move {
        if let Err(cause) = state.store().read(|view| dump::write(view, sink)).await {
            tracing::warn!(%cause, "a backup broke off");
        }
    });
    Ok(Body::from_stream(ReaderStream::with_capacity(source, 64 << 10)))
}
