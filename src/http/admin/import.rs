//! Importing from another Coordinating Node.

use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::{Extension, Json};
use serde::Deserialize;
use tokio::sync::Mutex;

use super::handler::{JsonResult, Shared, logged};
use crate::actors::Import;
use crate::model::registry::NodeLimits;
use crate::model::reports::import::{Forecast, ImportProgress};
use crate::model::sweep::SweepScope;
use crate::rules::replication::forecast::Forecaster;
use crate::types::{ApiError, BaseUrl};

/// The import between two of its steps.
#[derive(Clone, Default)]
pub struct RunningImport(Arc<Mutex<Option<(ImportSource, Import)>>>);

#[derive(Clone, PartialEq, Deserialize)]
pub struct ImportSource {
    url: BaseUrl,
    rate: NonZeroU32,
    connections: NonZeroU32,
}

/// A step that fails or is cut off takes the session with it, and the next begins at the bookmark.
pub async fn step(
    State(state): Shared,
    Extension(running_import): Extension<RunningImport>,
    Query(source): Query<ImportSource>,
) -> JsonResult<ImportProgress> {
    let mut slot = running_import
        .0
        .try_lock()
        .map_err(|_| ApiError::unavailable("another import is running"))?;
    let failed = |cause| ApiError::unavailable(format_args!("{}: {cause}", source.url));
    let mut import = match slot.take().filter(|(running, _)| *running == source) {
        Some((_, import)) => import,
        None => {
            state.cluster.catch_up().await?;
            let limits =
                NodeLimits { connections: source.connections, requests_per_second: source.rate };
            let import = Import::begin(
                state.cluster.clone(),
                state.federation.clone(),
                state.pids.clone(),
                state.trust.clone(),
                source.url.clone(),
                limits,
            )
            .await
            .map_err(failed)?;
            let _ = logged(&state, |event| event, format!("importing from {}", source.url)).await?;
            import
        }
    };
    let progress = import.step().await.map_err(failed)?;
    *slot = (!progress.is_done).then_some((source, import));
    Ok(Json(progress))
}

/// What resuming every paused node would set off.
pub async fn forecast(State(state): Shared) -> JsonResult<Forecast> {
    let forecaster = state.store().fold_records(
        SweepScope::All,
        Forecaster::new(state.federation.read()),
        Forecaster::consider,
    );
    Ok(Json(forecaster.await?.forecast))
}
