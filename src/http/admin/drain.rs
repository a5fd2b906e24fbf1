//! Retiring a node: what losing it would cost, its drain, and its removal.

use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use tokio::time::{Instant, sleep};

use super::handler::{
    AdminError, AdminState, JsonResult, NodeParams, Shared, invalid, logged, outcome,
};
use crate::model::command::{Command, Op};
use crate::model::harvest::{Extent, HarvestChange};
use crate::model::registry::NodeChange;
use crate::model::reports::Outcome;
use crate::model::reports::nodes::DrainReport;
use crate::model::sweep::SweepScope;
use crate::rules::nodes::node_change::check_successor;
use crate::rules::replication::drain::{DrainSurvey, known_omissions};
use crate::types::{NodeId, Timestamp, counted};

const FETCH_STATES_PER_READ: usize = 2000;
/// A removal waits this long for its last harvest. A node that takes longer has to be drained first.
const LAST_HARVEST_TIMEOUT: Duration = Duration::from_secs(20);
const HARVEST_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// What losing the node would cost, whether or not it is draining.
pub async fn survey(
    State(state): Shared,
    Query(NodeParams { id, successor, .. }): Query<NodeParams>,
) -> JsonResult<DrainReport> {
    state.cluster.catch_up().await?;
    let draining_since =
        state.store().cached().registry.member(&id)?.drain.as_ref().map(|it| it.since);
    let survey = survey_harvest(&state, &id, successor, draining_since).await?;
    survey_records(&state, id, survey).await.map(Json)
}

/// An object moves from the listing to a fetch and then to a record. The survey looks at them in that
/// order, so that one which moves on meanwhile is seen twice rather than missed.
async fn survey_harvest(
    state: &AdminState,
    id: &NodeId,
    successor: Option<NodeId>,
    listed_since: Option<Timestamp>,
) -> Result<DrainSurvey, AdminError> {
    let harvest = state.store().cached().harvests.get(id).cloned().unwrap_or_default();
    let federation = state.federation.read();
    federation.registry.member(id)?;
    successor.iter().try_for_each(|heir| check_successor(id, heir, &federation.registry))?;
    let mut survey = DrainSurvey::new(id.clone(), successor, federation, &harvest, listed_since);
    let mut after = None;
    loop {
        let node = id.clone();
        let page = state.store().read(move |view| {
            let fetch_states = view.fetch_states(&node, after.as_ref(), FETCH_STATES_PER_READ)?;
            let last = fetch_states.last().map(|(pid, _)| pid.clone());
            for (pid, fetch_state) in fetch_states {
                let record = view.record(&pid)?;
                survey.consider_fetch_state(pid, &fetch_state, record.as_ref());
            }
            Ok((survey, last))
        });
        (survey, after) = page.await?;
        if after.is_none() {
            return Ok(survey);
        }
    }
}

async fn survey_records(
    state: &AdminState,
    id: NodeId,
    survey: DrainSurvey,
) -> Result<DrainReport, AdminError> {
    Ok(state
        .store()
        .fold_records(SweepScope::HeldBy(id), survey, DrainSurvey::consider)
        .await?
        .finish())
}

async fn ask_for_harvest(
    state: &AdminState,
    node: NodeId,
    extent: Extent,
) -> Result<(), AdminError> {
    Ok(state
        .cluster
        .commit(Command::once(Op::Harvest { node, change: HarvestChange::Ask(extent) }))
        .await?)
}

pub async fn drain(
    state: &AdminState,
    id: NodeId,
    successor: Option<NodeId>,
) -> JsonResult<Outcome> {
    let was_draining = state.store().cached().registry.member(&id)?.drain.is_some();
    let change = NodeChange::Drain { successor };
    let message = format!("{id} is {}", change.describe());
    state.cluster.commit(Command::once(Op::ChangeNode { id: id.clone(), change })).await?;
    // A new drain is listed in full by itself. Asking again must bring what has changed since.
    if was_draining {
        ask_for_harvest(state, id, Extent::Full).await?;
    }
    outcome(message)
}

/// Harvests the node once more, if that can be done, and surveys it.
async fn last_survey(state: &AdminState, id: &NodeId) -> Result<DrainReport, AdminError> {
    let federation = state.federation.read();
    let member = federation.registry.member(id)?;
    let draining_since = member.drain.as_ref().map(|drain| drain.since);
    let is_harvested =
        member.is_approved() && (member.node.synchronize || draining_since.is_some());
    if !is_harvested || !member.is_callable() {
        // Nothing more can be learned, so only what is known to be missing stands in the way.
        let mut harvest = state.store().cached().harvests.get(id).cloned().unwrap_or_default();
        if !member.is_up() {
            // The run that met the outage says no more than the outage itself.
            harvest.failure = None;
        }
        let survey = survey_harvest(state, id, None, draining_since).await?;
        let report = survey_records(state, id.clone(), survey).await?;
        if is_harvested && draining_since.is_some() && member.is_up() {
            // Only its pause keeps the drain from listing it, and the operator can end that.
            return Ok(report);
        }
        let harvest_doubts = if is_harvested { known_omissions(&harvest) } else { Vec::new() };
        return Ok(DrainReport { harvest_doubts, harvesting: false, ..report });
    }
    let extent = if draining_since.is_some() { Extent::Changes } else { Extent::Full };
    ask_for_harvest(state, id.clone(), extent).await?;
    // Whatever full harvest there is once the request has been answered is the one that was asked for.
    let listed_since = draining_since.or(Some(Timestamp::MIN));
    let deadline = Instant::now() + LAST_HARVEST_TIMEOUT;
    loop {
        let survey = survey_harvest(state, id, None, listed_since).await?;
        if !survey.is_harvesting() || Instant::now() >= deadline {
            return survey_records(state, id.clone(), survey).await;
        }
        sleep(HARVEST_POLL_INTERVAL).await;
    }
}

pub async fn remove(state: &AdminState, id: NodeId, accept_loss: bool) -> JsonResult<Outcome> {
    let report = if accept_loss {
        survey_records(state, id.clone(), survey_harvest(state, &id, None, None).await?).await?
    } else {
        last_survey(state, &id).await?
    };
    let DrainReport { only_copies, unharvested, .. } = report;
    let only_copied = counted(only_copies, "object");
    let not_harvested = counted(unharvested, "object");
    let objection = if only_copies > 0 {
        Some(format!("holds the only good copy of {only_copied} that can be relied on now"))
    } else if unharvested > 0 {
        Some(format!("lists {not_harvested} that could not be harvested"))
    } else if !report.is_all_known() {
        let doubt =
            report.harvest_doubts.first().map_or("it is still being harvested", String::as_str);
        Some(format!("may hold objects that are not registered ({doubt})"))
    } else {
        None
    };
    if let Some(objection) = objection.filter(|_| !accept_loss) {
        return Err(invalid(format_args!(
            "{id} {objection}: `d1cn node drain {id}` copies them or says why not, and --accept-loss gives them up"
        )));
    }
    state.cluster.commit(Command::once(Op::RemoveNode(id.clone()))).await?;
    let mut losses = Vec::new();
    if only_copies > 0 {
        losses.push(format!("the only good copy of {only_copied}"));
    }
    if unharvested > 0 {
        losses.push(format!("{not_harvested} that could not be harvested"));
    }
    let warning = match report.may_hide_objects_until {
        Some(_) => {
            "; it was listed so soon after its approval that it may hold private objects which are not registered"
        }
        None => "",
    };
    if losses.is_empty() {
        return outcome(format!("{id} is removed{warning}"));
    }
    logged(
        state,
        |event| event.on(&id),
        format!("{id} is removed, with {}{warning}", losses.join(" and ")),
    )
    .await
}
