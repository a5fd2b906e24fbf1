//! Health at a glance, from counters.

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};

use super::handler::{JsonResult, Shared};
use super::problems::ProblemSurvey;
use crate::http::dataone::ROUTES;
use crate::model::counters::Counter;
use crate::model::problem::Cause;
use crate::model::record::Safety;
use crate::model::registry::Member;
use crate::model::reports::status::{Audit, Nodes, Objects, Status};
use crate::model::work::Lane;

pub async fn routes() -> Json<Vec<Value>> {
    Json(ROUTES.iter().map(|it| json!({ "name": it.name, "verb": it.verb.as_str(), "path": it.path, "since": it.since, "served": it.is_served() })).collect())
}

pub async fn status(State(state): Shared) -> JsonResult<Status> {
    let current = state.cluster.is_current().await;
    let (federation, survey) =
        (state.federation.read(), ProblemSurvey::take(&state, current).await?);
    let problems = survey.counts();
    let (counters, settings) = (&federation.counters, &federation.settings);
    let count = |safety| counters.get(&Counter::Objects(safety));
    let objects = Objects {
        total: counters.objects(),
        safe: count(Safety::Safe),
        short: count(Safety::Short),
        one_copy: count(Safety::OneCopy),
        stranded: counters.get(&Counter::Stranded),
        lost: count(Safety::Lost),
    };
    let nodes = |wanted: fn(&Member) -> bool| {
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
        leader: state.cluster.leader().filter(|_| current),
        current,
        writable: current && unfit.is_none() && state.cluster.check_disk().await.is_ok(),
        unfit,
        at_risk: objects.lost + objects.stranded > 0,
        objects,
        nodes: Nodes {
            approved: nodes(Member::is_approved),
            down: nodes(|it| it.is_approved() && !it.is_up()),
            awaiting_approval: nodes(|it| !it.is_approved() || it.proposed.is_some()),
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
