//! The registry, for operators.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Path, Query, State};
use serde::Deserialize;

use super::drain;
use super::handler::{AdminState, JsonResult, NodeParams, Shared, invalid, logged, outcome};
use crate::model::command::{Command, Op};
use crate::model::counters::Counter;
use crate::model::harvest::{Extent, HarvestChange, HarvestState};
use crate::model::registry::{Member, NodeChange};
use crate::model::reports::Outcome;
use crate::model::reports::nodes::{Health, NodeReport, Proposal};
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::types::NodeId;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Approve,
    Pause,
    Resume,
    Harvest,
    Audit,
    Drain,
    Remove,
}

pub fn health(member: &Member) -> Health {
    let ranked = [
        (!member.is_approved(), Health::Pending),
        (member.paused, Health::Paused),
        (member.is_offline(), Health::Offline),
        (!member.is_up(), Health::Down),
        (member.drain.is_some(), Health::Draining),
        (member.suspected.is_some(), Health::Suspected),
    ];
    ranked.into_iter().find(|(holds, _)| *holds).map_or(Health::Up, |(_, health)| health)
}

fn report(member: &Member, harvest: Option<&HarvestState>, federation: &Federation) -> NodeReport {
    let (node, harvest) = (&member.node, harvest.cloned().unwrap_or_default());
    let held = |(counter, amount): (&Counter, i64)| match counter {
        Counter::Held { holder, authority } if *holder == node.id && amount > 0 => {
            Some((authority.clone(), amount.unsigned_abs()))
        }
        _ => None,
    };
    let holds: BTreeMap<NodeId, u64> = federation.counters.iter().filter_map(held).collect();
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
        last_error: member
            .down
            .as_ref()
            .map(|outage| outage.cause.clone())
            .or(harvest.failure.clone()),
        proposed: member
            .proposed
            .clone()
            .map(|it| Proposal { base_url: it.base_url, subjects: it.subjects }),
        version: member.version(),
        zone: node.property("zone").map(str::to_owned),
        host: federation.registry.assignment.nodes.get(&node.id).map(|post| post.host.clone()),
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
        backlog: Lane::ALL
            .iter()
            .map(|lane| (*lane, federation.counters.tasks(&node.id, *lane)))
            .filter(|(_, n)| *n > 0)
            .collect(),
        schedule: node.synchronization.as_ref().map(|it| it.schedule.to_string()),
        last_harvest: harvest.last_run,
        last_full_harvest: harvest.last_full,
        next_harvest: harvest
            .next_run(member, &federation.settings, federation.now)
            .filter(|_| member.is_approved())
            .map(|run| run.at),
        gaps: harvest.gaps,
    }
}

pub async fn list(State(state): Shared) -> Json<Vec<NodeReport>> {
    state.cluster.is_current().await;
    let (federation, harvests) = (state.federation.read(), state.store().cached().harvests);
    Json(
        federation
            .registry
            .members
            .iter()
            .map(|(id, member)| report(member, harvests.get(id), &federation))
            .collect(),
    )
}

pub async fn show(
    State(state): Shared,
    Query(NodeParams { id, .. }): Query<NodeParams>,
) -> JsonResult<NodeReport> {
    state.cluster.is_current().await;
    let federation = state.federation.read();
    Ok(Json(report(
        federation.registry.member(&id)?,
        state.store().cached().harvests.get(&id),
        &federation,
    )))
}

pub async fn act(
    State(state): Shared,
    Path(action): Path<Action>,
    Query(which): Query<NodeParams>,
) -> JsonResult<Outcome> {
    state.cluster.catch_up().await?;
    let NodeParams { id, successor, full, accept_loss } = which;
    let change = match action {
        Action::Approve => NodeChange::Approve,
        Action::Pause => NodeChange::Pause,
        Action::Resume => {
            match NodeChange::resuming(state.store().cached().registry.member(&id)?) {
                Some(change) => change,
                None => return outcome(format!("{id} is not paused, suspected or draining")),
            }
        }
        Action::Audit => NodeChange::Audit,
        Action::Drain => return drain::drain(&state, id, successor).await,
        Action::Harvest => {
            return harvest(&state, id, if full { Extent::Full } else { Extent::Changes }).await;
        }
        Action::Remove => return drain::remove(&state, id, accept_loss).await,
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
    state
        .cluster
        .commit(Command::once(Op::Harvest { node: id.clone(), change: HarvestChange::Ask(extent) }))
        .await?;
    let how = if extent == Extent::Full { " in full" } else { "" };
    logged(state, |event| event.on(&id), format!("{id} will be harvested{how} {when}")).await
}
