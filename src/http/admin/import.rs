//! These handlers import from another Coordinating Node, one step for each request.

use std::fmt::Display;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::{Extension, Json};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::handler::{AdminError, AdminState, JsonResult, WithState, log_event, operator_event};
use crate::actors::Import;
use crate::model::registry::NodeLimits;
use crate::model::reports::import::{Forecast, ImportStep};
use crate::model::sweep::SweepScope;
use crate::rules::replication::forecast::Forecaster;
use crate::types::{ApiError, BaseUrl};

/// Keeps the import between two of its steps. The lock is held during a step.
#[derive(Clone, Default)]
pub struct RunningImport(Arc<Mutex<Option<(ImportSource, Import)>>>);

#[derive(Clone, PartialEq, Deserialize)]
pub struct ImportSource {
    url: BaseUrl,
    rate: NonZeroU32,
    connections: NonZeroU32,
}

impl ImportSource {
    fn failure(&self, cause: impl Display) -> ApiError {
        ApiError::unavailable(format_args!("{}: {cause}", self.url))
    }
}

/// Runs the next step of the import from `source`. If a step fails or is cut off, the `Import` is dropped,
/// and the next step begins a new `Import` at the bookmark.
pub async fn step(
    State(state): WithState,
    Extension(running_import): Extension<RunningImport>,
    Query(source): Query<ImportSource>,
) -> JsonResult<ImportStep> {
    let Ok(mut slot) = running_import.0.try_lock() else {
        return Err(ApiError::unavailable("another import is running").into());
    };
    let resumed = slot.take().filter(|(running, _)| *running == source);
    let mut import = match resumed {
        Some((_, import)) => import,
        None => begin(&state, &source).await?,
    };
    let step = import.step().await.map_err(|cause| source.failure(cause))?;
    if !step.progress.is_done {
        *slot = Some((source, import));
    }
    Ok(Json(step))
}

async fn begin(state: &AdminState, source: &ImportSource) -> Result<Import, AdminError> {
    state.cluster.catch_up().await?;
    let limits = NodeLimits { connections: source.connections, requests_per_second: source.rate };
    let import = Import::begin(
        state.cluster.clone(),
        state.federation.clone(),
        state.pids.clone(),
        state.trust.clone(),
        source.url.clone(),
        limits,
    )
    .await
    .map_err(|cause| source.failure(cause))?;
    log_event(state, operator_event(&format!("importing from {}", source.url))).await?;
    Ok(import)
}

/// Forecasts the replication that would begin if every paused node were resumed.
pub async fn forecast(State(state): WithState) -> JsonResult<Forecast> {
    let forecaster = state.store().fold_records(
        SweepScope::All,
        Forecaster::new(state.federation.read()),
        Forecaster::consider,
    );
    Ok(Json(forecaster.await?.forecast))
}
