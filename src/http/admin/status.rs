//! These handlers summarise the federation's health, mostly from the store's counters, and list
//! DataONE's methods.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::handler::{JsonResult, WithState};
use super::problems::ProblemSurvey;
use crate::http::dataone::ROUTES;
use crate::model::counters::Counter;
use crate::model::problem::Cause;
use crate::model::record::Safety;
use crate::model::registry::Member;
use crate::model::reports::status::{Audit, Nodes, Objects, Status};
use crate::model::work::Lane;

pub async fn routes() -> Json<Vec<Value>> {
    let mut routes = Vec::new();
    for route in ROUTES {
        routes.push(json!({
            "name": route.name,
            "verb": route.verb.as_str(),
            "path": route.path,
            "since": route.since,
            // Scripts read this key. A method that is not served has no route.
            "served": true,
        }));
    }
    Json(routes)
}

pub async fn status(State(state): WithState) -> JsonResult<Status> {
    let current = state.cluster.try_catch_up().await;
    let federation = state.federation.read();
    let survey = ProblemSurvey::take(&state, current).await?;
    let problems = survey.counts();
    let counters = &federation.counters;
    let settings = &federation.settings;
    let count = |safety| counters.get(&Counter::Objects(safety));
    let objects = Objects {
        total: counters.objects(),
        safe: count(Safety::Safe),
        short: count(Safety::Short),
        one_copy: count(Safety::OneCopy),
        stranded: counters.get(&Counter::Stranded),
        lost: count(Safety::Lost),
    };
    let count_nodes = |wanted: fn(&Member) -> bool| {
        federation.registry.members.values().filter(|it| wanted(it)).count()
    };
    let waiting = |lane: &Lane| (*lane, counters.in_lane(*lane));
    let pauses = [
        ("harvest", settings.harvest.paused),
        ("replication", settings.replication.paused),
        ("audit", settings.audit.paused),
        ("index", settings.index.paused),
    ];
    let unfit = state.cluster.unfitness();
    Ok(Json(Status {
        node: federation.cn.id.clone(),
        host: state.cluster.host().clone(),
        leader: if current { state.cluster.leader() } else { None },
        current,
        writable: current && unfit.is_none() && state.cluster.check_disk().await.is_ok(),
        unfit,
        at_risk: objects.lost + objects.stranded > 0,
        objects,
        nodes: Nodes {
            approved: count_nodes(Member::is_approved),
            down: count_nodes(|node| node.is_approved() && !node.is_up()),
            awaiting_approval: count_nodes(|node| !node.is_approved() || node.proposed.is_some()),
        },
        audit: Audit {
            copies: counters.sum(|it| matches!(it, Counter::Audited(_))),
            never_verified: counters.sum(|it| matches!(it, Counter::NeverVerified(_))),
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
