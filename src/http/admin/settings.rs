//! Live settings, which override every host's file.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::handler::{JsonResult, Shared, invalid, outcome};
use crate::model::command::{Command, Op};
use crate::model::reports::Outcome;
use crate::model::reports::settings::{Setting, Source};

#[derive(Deserialize)]
pub struct SettingParams {
    key: String,
    /// Absent to go back to the file's value.
    value: Option<String>,
}

pub async fn list(State(state): Shared) -> Json<Vec<Setting>> {
    state.cluster.is_current().await;
    let (federation, given) = (state.federation.read(), state.federation.own_settings());
    let setting = |(key, value): (String, String)| {
        let sources = [
            (federation.registry.overrides.contains_key(&key), Source::Live),
            (given.in_environment.contains(&key), Source::Environment),
            (given.in_file.contains(&key), Source::File),
        ];
        let source = sources
            .into_iter()
            .find(|(holds, _)| *holds)
            .map_or(Source::Default, |(_, source)| source);
        Setting { key, value, source }
    };
    Json(federation.settings.entries().into_iter().map(setting).collect())
}

pub async fn set(
    State(state): Shared,
    Query(SettingParams { key, value }): Query<SettingParams>,
) -> JsonResult<Outcome> {
    let value_in = |entries: Vec<(String, String)>| {
        entries.into_iter().find(|(own, _)| *own == key).map(|(_, value)| value)
    };
    let wanted = value
        .clone()
        .or_else(|| value_in(state.federation.own_settings().settings.entries()))
        .unwrap_or_default();
    let effective = value_in(
        state.federation.own_settings().settings.with(&key, &wanted).map_err(invalid)?.entries(),
    )
    .unwrap_or(wanted);
    state.cluster.commit(Command::once(Op::Set { key: key.clone(), value })).await?;
    outcome(format!("{key} is {effective}"))
}
