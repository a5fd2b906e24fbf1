//! These handlers report on the cluster's hosts and their actors, restart an actor, and add or remove
//! a host.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::handler::{
    AdminError, JsonResult, WithState, invalid, log_event, logged, operator_event, outcome,
};
use crate::model::hosts::HostAddress;
use crate::model::reports::Outcome;
use crate::model::reports::actors::Trees;
use crate::model::reports::cluster::{ClusterReport, Role};
use crate::types::{ErrorKind, HostName};

const DEFAULT_PIDS_SHOWN: usize = 200;

#[derive(Deserialize)]
pub struct TreeParams {
    /// Only the pid actors whose name contains this text are listed.
    #[serde(default)]
    search: String,
    /// How many pid actors are listed at most.
    pids: Option<usize>,
}

pub async fn trees(State(state): WithState, Query(query): Query<TreeParams>) -> Json<Trees> {
    Json(Trees {
        hosts: state.hosts.trees(&query.search, query.pids.unwrap_or(DEFAULT_PIDS_SHOWN)).await,
    })
}

#[derive(Deserialize)]
pub struct ActorParams {
    name: String,
    host: Option<HostName>,
    #[serde(default)]
    panic: bool,
}

pub async fn restart_actor(
    State(state): WithState,
    Query(ActorParams { name, host, panic }): Query<ActorParams>,
) -> JsonResult<Outcome> {
    let unknown = || {
        let place = host.as_ref().map(|host| format!(" on {host}")).unwrap_or_default();
        ErrorKind::NotFound
            .because(format_args!("no actor{place} is named {name}: `d1cn tree` lists them"))
    };
    let host = state.hosts.end_actor(&name, host.as_ref(), panic).await?.ok_or_else(unknown)?;
    let message = format!("{name} on {host} was ended, for its supervisor to restart");
    // The actor has ended, so the operator is told so even if the cluster cannot log the event.
    if let Err(AdminError(error)) = log_event(&state, operator_event(&message)).await {
        let cause = error.description;
        tracing::warn!(actor = name, cause, "the actor's restart is missing from the event log");
    }
    outcome(message)
}

pub async fn report(State(state): WithState) -> JsonResult<ClusterReport> {
    Ok(Json(state.hosts.cluster_report().await?))
}

#[derive(Deserialize)]
pub struct HostParams {
    host: HostName,
    address: Option<HostAddress>,
}

pub async fn add(
    State(state): WithState,
    Query(HostParams { host, address }): Query<HostParams>,
) -> JsonResult<Outcome> {
    if state.cluster.tls().is_none() {
        return Err(invalid(
            "this host has no [cluster] section: see docs/cluster.md on growing a single host",
        ));
    }
    state.cluster.catch_up().await?;
    let address = address.ok_or_else(|| invalid("address: is missing"))?;
    state
        .cluster
        .change_roster(|roster| {
            roster.removed.remove(&host);
            roster.added.insert(host.clone(), address.clone());
        })
        .await?;
    logged(&state, format!("{host} at {address} will join as soon as it runs")).await
}

pub async fn remove(
    State(state): WithState,
    Query(HostParams { host, .. }): Query<HostParams>,
) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    let hosts = state.hosts.cluster_report().await?.hosts;
    if hosts.iter().all(|it| it.host != host) {
        return Err(ErrorKind::NotFound
            .because(format_args!("{host} is not in the cluster"))
            .into());
    }
    let remaining_voters = hosts
        .iter()
        .filter(|other| other.host != host && matches!(other.role, Role::Leader | Role::Follower));
    let reachable = remaining_voters.clone().filter(|voter| voter.reachable).count();
    if reachable * 2 <= remaining_voters.count() {
        return Err(invalid(format_args!("without {host} the cluster would have no majority")));
    }

    let reply = logged(&state, format!("{host} is leaving the cluster")).await;
    state
        .cluster
        .change_roster(|roster| {
            roster.added.remove(&host);
            roster.removed.insert(host.clone());
        })
        .await?;
    reply
}
