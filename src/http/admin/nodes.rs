//! These handlers report on Member Nodes and carry out an operator's actions on them. Draining and
//! removing a node are in `drain.rs`.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;

use super::drain;
use super::handler::{
    AdminState, JsonResult, NodeParams, WithState, invalid, log_event, operator_event, outcome,
};
use crate::model::command::{Command, Op};
use crate::model::counters::{Counter, Counters};
use crate::model::harvest::{Extent, HarvestState};
use crate::model::registry::{Member, NodeChange};
use crate::model::reports::Outcome;
use crate::model::reports::nodes::{Health, NodeReport, ProposedRegistration};
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::types::NodeId;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeAction {
    Approve,
    Pause,
    Resume,
    Harvest,
    Audit,
    Drain,
    Remove,
}

/// The state that is shown for a node. If several apply, the first in this order is shown.
pub fn health(member: &Member) -> Health {
    if !member.is_approved() {
        Health::Pending
    } else if member.paused {
        Health::Paused
    } else if member.is_offline() {
        Health::Offline
    } else if !member.is_up() {
        Health::Down
    } else if member.drain.is_some() {
        Health::Draining
    } else if member.suspected.is_some() {
        Health::Suspected
    } else {
        Health::Up
    }
}

/// How many copies a node holds, by the authority of their objects.
fn holdings(node: &NodeId, counters: &Counters) -> BTreeMap<NodeId, u64> {
    let mut holdings = BTreeMap::new();
    for (counter, amount) in counters.iter() {
        if let Counter::Held { holder, authority } = counter
            && holder == node
            && amount > 0
        {
            holdings.insert(authority.clone(), amount.unsigned_abs());
        }
    }
    holdings
}

/// How many tasks a node has in each lane that is not empty.
fn backlog(node: &NodeId, counters: &Counters) -> BTreeMap<Lane, u64> {
    let by_lane = Lane::ALL.iter().map(|lane| (*lane, counters.tasks(node, *lane)));
    by_lane.filter(|(_, tasks)| *tasks > 0).collect()
}

fn report(member: &Member, harvest: Option<&HarvestState>, federation: &Federation) -> NodeReport {
    let node = &member.node;
    let harvest = harvest.cloned().unwrap_or_default();
    let last_error = match &member.down {
        Some(outage) => Some(outage.cause.clone()),
        None => harvest.failure.clone(),
    };
    let next_harvest = if member.is_approved() {
        harvest.next_run(member, &federation.settings, federation.now).map(|run| run.at)
    } else {
        None
    };
    let proposed = member.proposed.as_ref().map(|proposed| ProposedRegistration {
        base_url: proposed.base_url.clone(),
        subjects: proposed.subjects.clone(),
    });
    let assignment = federation.registry.assignment.nodes.get(&node.id);
    let holds = holdings(&node.id, &federation.counters);
    let originals = holds.get(&node.id).copied().unwrap_or(0);
    NodeReport {
        id: node.id.clone(),
        name: node.name.clone(),
        base_url: node.base_url.clone(),
        subjects: node.subjects.clone(),
        contacts: node.contacts.clone(),
        registered: member.registered,
        registrant: member.registrant.clone(),
        approved: member.is_approved(),
        health: health(member),
        last_error,
        proposed,
        version: member.version(),
        zone: node.property("zone").map(str::to_owned),
        host: assignment.map(|assignment| assignment.host.clone()),
        limits: member.limits(&federation.settings.members),
        replicate: node.replicate,
        synchronize: node.synchronize,
        policy: node.policy.clone(),
        draining_since: member.drain.as_ref().map(|drain| drain.since),
        successor: member.drain.as_ref().and_then(|drain| drain.successor.clone()),
        originals,
        replicas: holds.values().sum::<u64>() - originals,
        replica_bytes: federation.counters.get(&Counter::ReplicaBytes(node.id.clone())),
        holds,
        backlog: backlog(&node.id, &federation.counters),
        schedule: node.synchronization.as_ref().map(|it| it.schedule.to_string()),
        last_harvest: harvest.last_run,
        last_full_harvest: harvest.last_full,
        next_harvest,
        gaps: harvest.gaps,
    }
}

pub async fn list(State(state): WithState) -> Json<Vec<NodeReport>> {
    state.cluster.try_catch_up().await;
    let federation = state.federation.read();
    let harvests = state.store().cached().harvests;
    let members = federation.registry.members.iter();
    Json(members.map(|(id, member)| report(member, harvests.get(id), &federation)).collect())
}

pub async fn show(
    State(state): WithState,
    Query(NodeParams { id, .. }): Query<NodeParams>,
) -> JsonResult<NodeReport> {
    state.cluster.try_catch_up().await;
    let federation = state.federation.read();
    let member = federation.registry.member(&id)?;
    let harvests = state.store().cached().harvests;
    Ok(Json(report(member, harvests.get(&id), &federation)))
}

pub async fn act(
    State(state): WithState,
    Path(action): Path<NodeAction>,
    Query(params): Query<NodeParams>,
) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    let NodeParams { id, successor, full, accept_loss } = params;
    let change = match action {
        NodeAction::Approve => NodeChange::Approve,
        NodeAction::Pause => NodeChange::Pause,
        NodeAction::Resume => {
            match NodeChange::resuming(state.store().cached().registry.member(&id)?) {
                Some(change) => change,
                None => return outcome(format!("{id} is not paused, suspected or draining")),
            }
        }
        NodeAction::Audit => NodeChange::Audit,
        NodeAction::Drain => return drain::drain(&state, id, successor).await,
        NodeAction::Harvest => {
            let extent = if full { Extent::Full } else { Extent::Changes };
            return harvest(&state, id, extent).await;
        }
        NodeAction::Remove => return drain::remove(&state, id, accept_loss).await,
    };
    let message = format!("{id} is {}", change.describe());
    state.cluster.commit(Command::once(Op::ChangeNode { id, change })).await?;
    outcome(message)
}

async fn harvest(state: &AdminState, id: NodeId, extent: Extent) -> JsonResult<Outcome> {
    let federation = state.federation.read();
    let when = match health(federation.registry.member(&id)?) {
        Health::Pending => {
            return Err(invalid(format_args!(
                "{id} is not approved yet: run `d1cn node approve {id}`"
            )));
        }
        Health::Paused => "once it is resumed",
        Health::Down | Health::Offline => "once it is up",
        _ if federation.settings.harvest.paused => "once harvest.paused is false",
        _ => "now",
    };
    drain::ask_for_harvest(state, id.clone(), extent).await?;
    let how = if extent == Extent::Full { " in full" } else { "" };
    let message = format!("{id} will be harvested{how} {when}");
    log_event(state, operator_event(&message).on(&id)).await?;
    outcome(message)
}
