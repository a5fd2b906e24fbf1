//! Health at a glance, from counters.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::problems::Survey;
use super::{Reply, Shared};
use crate::actors::IndexStatus;
use crate::http::dataone::ROUTES;
use crate::rules::problem::Cause;
use crate::rules::record::Safety;
use crate::rules::registry::Member;
use crate::rules::tally::Counter;
use crate::rules::work::Lane;
use crate::types::{HostName, NodeId};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub node: NodeId,
    pub host: HostName,
    pub leader: Option<HostName>,
    /// False if this host cannot reach a majority, so that its figures may be old.
    pub current: bool,
    pub writable: bool,
    /// What is wrong with this host's own data or clock, if that keeps it from its work.
    #[serde(default)]
    pub unfit: Option<String>,
    pub at_risk: bool,
    pub objects: Objects,
    pub nodes: Nodes,
    pub audit: Audit,
    pub index: IndexStatus,
    pub backlog: BTreeMap<Lane, u64>,
    pub paused: Vec<String>,
    pub problems: BTreeMap<Cause, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Objects {
    pub total: u64,
    pub safe: u64,
    pub short: u64,
    pub one_copy: u64,
    /// Those of `one_copy` with no second copy on its way.
    pub stranded: u64,
    pub lost: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Nodes {
    pub approved: usize,
    pub down: usize,
    pub awaiting_approval: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Audit {
    pub copies: u64,
    pub never_verified: u64,
    pub overdue: u64,
}

pub async fn routes() -> Json<Vec<Value>> {
    Json(ROUTES.iter().map(|it| json!({ "name": it.name, "verb": it.verb.as_str(), "path": it.path, "since": it.since, "served": it.is_served() })).collect())
}

pub async fn status(State(hub): Shared) -> Reply<Status> {
    let current = hub.cluster.is_current().await;
    let (world, survey) = (hub.federation(), Survey::take(&hub, current).await?);
    let problems = survey.counts();
    let (tallies, settings) = (&world.tallies, &world.settings);
    let count = |safety| tallies.get(&Counter::Objects(safety));
    let objects = Objects {
        total: tallies.objects(),
        safe: count(Safety::Safe),
        short: count(Safety::Short),
        one_copy: count(Safety::OneCopy),
        stranded: tallies.get(&Counter::Stranded),
        lost: count(Safety::Lost),
    };
    let nodes = |wanted: fn(&Member) -> bool| {
        world.registry.members.values().filter(|it| wanted(it)).count()
    };
    let waiting = |lane: &Lane| (*lane, tallies.in_lane(*lane));
    let pauses = [
        ("harvest", settings.harvest.paused),
        ("replication", settings.replication.paused),
        ("audit", settings.audit.paused),
        ("index", settings.index.paused),
    ];
    let unfit = hub.cluster.unfitness();
    Ok(Json(Status {
        node: world.cn.id.clone(),
        host: hub.cluster.host().clone(),
        leader: hub.cluster.leader().filter(|_| current),
        current,
        writable: current && unfit.is_none() && hub.cluster.check_disk().await.is_ok(),
        unfit,
        at_risk: objects.lost + objects.stranded > 0,
        objects,
        nodes: Nodes {
            approved: nodes(Member::is_approved),
            down: nodes(|it| it.is_approved() && !it.is_up()),
            awaiting_approval: nodes(|it| !it.is_approved() || it.proposed.is_some()),
        },
        audit: Audit {
            copies: tallies.sum(|it| matches!(it, Counter::Audited(_))),
            never_verified: tallies.sum(|it| matches!(it, Counter::NeverVerified(_))),
            overdue: problems.get(&Cause::AuditOverdue).copied().unwrap_or(0),
        },
        index: survey.indexing,
        backlog: Lane::ALL.iter().map(waiting).collect(),
        paused: pauses
            .iter()
            .filter(|(_, paused)| *paused)
            .map(|(name, _)| (*name).to_owned())
            .collect(),
        problems,
    }))
}
