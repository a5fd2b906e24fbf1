//! These handlers list the settings and change them live. A live setting overrides every host's file.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::handler::{JsonResult, WithState, invalid, outcome};
use crate::model::command::{Command, Op};
use crate::model::reports::Outcome;
use crate::model::reports::settings::{Setting, Source};

#[derive(Deserialize)]
pub struct SettingParams {
    key: String,
    /// Without a value, the live setting is removed and each host goes back to its own value.
    value: Option<String>,
}

pub async fn list(State(state): WithState) -> Json<Vec<Setting>> {
    state.cluster.try_catch_up().await;
    let federation = state.federation.read();
    let own = state.federation.own_settings();
    let setting = |(key, value): (String, String)| {
        let source = if federation.registry.overrides.contains_key(&key) {
            Source::Live
        } else if own.in_environment.contains(&key) {
            Source::Environment
        } else if own.in_file.contains(&key) {
            Source::File
        } else {
            Source::Default
        };
        Setting { key, value, source }
    };
    Json(federation.settings.entries().into_iter().map(setting).collect())
}

fn value_of(key: &str, entries: Vec<(String, String)>) -> Option<String> {
    entries.into_iter().find(|(name, _)| name == key).map(|(_, value)| value)
}

pub async fn set(
    State(state): WithState,
    Query(SettingParams { key, value }): Query<SettingParams>,
) -> JsonResult<Outcome> {
    let own = &state.federation.own_settings().settings;
    let wanted = match &value {
        Some(value) => value.clone(),
        None => value_of(&key, own.entries()).unwrap_or_default(),
    };
    // Trying the value on this host's settings validates it, and gives the form in which it is shown.
    let changed = own.with(&key, &wanted).map_err(invalid)?;
    let effective = value_of(&key, changed.entries()).unwrap_or(wanted);
    state.cluster.commit(Command::once(Op::Set { key: key.clone(), value })).await?;
    outcome(format!("{key} is {effective}"))
}
