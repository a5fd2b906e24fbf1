//! These handlers retire a node: they report what losing it would cost, drain it, and remove it.
//!
//! Our records alone cannot show that a removal is safe, because the node may hold objects that we have
//! not registered yet. So a survey also looks at the node's harvest and its pending fetches, and a
//! removal first harvests the node once more if it can.

use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use tokio::time::{Instant, sleep};

use super::handler::{
    AdminError, AdminState, JsonResult, NodeParams, WithState, invalid, log_event, operator_event,
    outcome,
};
use crate::model::command::{Command, Op};
use crate::model::harvest::{Extent, HarvestChange};
use crate::model::registry::{Member, NodeChange};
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
    State(state): WithState,
    Query(NodeParams { id, successor, .. }): Query<NodeParams>,
) -> JsonResult<DrainReport> {
    state.cluster.catch_up().await?;
    let draining_since =
        state.store().cached().registry.member(&id)?.drain.as_ref().map(|it| it.since);
    let survey = survey_harvest(&state, &id, successor, draining_since).await?;
    survey_records(&state, id, survey).await.map(Json)
}

/// The first half of a survey, which looks at the node's harvest and at its fetch states.
///
/// An object moves from the node's listing to a fetch and then to a record. A survey looks at these in
/// the same order, so that an object which moves on meanwhile is seen twice rather than missed.
async fn survey_harvest(
    state: &AdminState,
    id: &NodeId,
    successor: Option<NodeId>,
    listed_since: Option<Timestamp>,
) -> Result<DrainSurvey, AdminError> {
    let harvest = state.store().cached().harvests.get(id).cloned().unwrap_or_default();
    let federation = state.federation.read();
    federation.registry.member(id)?;
    if let Some(successor) = &successor {
        check_successor(id, successor, &federation.registry)?;
    }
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

/// The second half of a survey, which looks at the record of each object that the node holds.
async fn survey_records(
    state: &AdminState,
    id: NodeId,
    survey: DrainSurvey,
) -> Result<DrainReport, AdminError> {
    let scope = SweepScope::HeldBy(id);
    let survey = state.store().fold_records(scope, survey, DrainSurvey::consider).await?;
    Ok(survey.finish())
}

pub async fn ask_for_harvest(
    state: &AdminState,
    node: NodeId,
    extent: Extent,
) -> Result<(), AdminError> {
    let ask = Op::Harvest { node, change: HarvestChange::Ask(extent) };
    Ok(state.cluster.commit(Command::once(ask)).await?)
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
    // A new drain starts a full harvest by itself. A repeated request has to ask for another, to find
    // what has changed on the node since.
    if was_draining {
        ask_for_harvest(state, id, Extent::Full).await?;
    }
    outcome(message)
}

/// Whether we harvest the node in the ordinary course of things, or because of its drain.
fn is_harvested(member: &Member) -> bool {
    member.is_approved() && (member.node.synchronize || member.drain.is_some())
}

/// The survey before a removal. It harvests the node once more, if that can be done.
async fn last_survey(state: &AdminState, id: &NodeId) -> Result<DrainReport, AdminError> {
    let federation = state.federation.read();
    let member = federation.registry.member(id)?;
    let draining_since = member.drain.as_ref().map(|drain| drain.since);
    if is_harvested(member) && member.is_callable() {
        harvest_and_survey(state, id, draining_since).await
    } else {
        survey_without_harvest(state, id, member, draining_since).await
    }
}

async fn harvest_and_survey(
    state: &AdminState,
    id: &NodeId,
    draining_since: Option<Timestamp>,
) -> Result<DrainReport, AdminError> {
    let extent = if draining_since.is_some() { Extent::Changes } else { Extent::Full };
    ask_for_harvest(state, id.clone(), extent).await?;
    // Without a drain, a full harvest of any date will do: once our request has been carried out, the
    // latest full harvest is the one that we asked for.
    let listed_since = Some(draining_since.unwrap_or(Timestamp::MIN));
    let deadline = Instant::now() + LAST_HARVEST_TIMEOUT;
    loop {
        let survey = survey_harvest(state, id, None, listed_since).await?;
        if !survey.is_harvesting() || Instant::now() >= deadline {
            return survey_records(state, id.clone(), survey).await;
        }
        sleep(HARVEST_POLL_INTERVAL).await;
    }
}

/// Nothing more can be learned from this node, so only what is known to be missing prevents its removal.
async fn survey_without_harvest(
    state: &AdminState,
    id: &NodeId,
    member: &Member,
    draining_since: Option<Timestamp>,
) -> Result<DrainReport, AdminError> {
    let mut harvest = state.store().cached().harvests.get(id).cloned().unwrap_or_default();
    if !member.is_up() {
        // A harvest that failed because the node is down is no evidence of missing objects.
        harvest.failure = None;
    }
    let survey = survey_harvest(state, id, None, draining_since).await?;
    let report = survey_records(state, id.clone(), survey).await?;
    if is_harvested(member) && draining_since.is_some() && member.is_up() {
        // Only a pause keeps the drain from listing the node. The operator can end the pause, so the
        // report keeps all its doubts.
        return Ok(report);
    }
    let harvest_doubts = if is_harvested(member) { known_omissions(&harvest) } else { Vec::new() };
    Ok(DrainReport { harvest_doubts, harvesting: false, ..report })
}

/// The weightiest reason not to remove the node, as the rest of a sentence that begins with its id.
fn objection_to_removal(report: &DrainReport) -> Option<String> {
    if report.only_copies > 0 {
        let objects = counted(report.only_copies, "object");
        Some(format!("holds the only good copy of {objects} that can be relied on now"))
    } else if report.unharvested > 0 {
        let objects = counted(report.unharvested, "object");
        Some(format!("lists {objects} that could not be harvested"))
    } else if !report.is_all_known() {
        let doubt =
            report.harvest_doubts.first().map_or("it is still being harvested", String::as_str);
        Some(format!("may hold objects that are not registered ({doubt})"))
    } else {
        None
    }
}

/// What is lost with the node, as phrases for the operator.
fn losses(report: &DrainReport) -> Vec<String> {
    let mut losses = Vec::new();
    if report.only_copies > 0 {
        losses.push(format!("the only good copy of {}", counted(report.only_copies, "object")));
    }
    if report.unharvested > 0 {
        let objects = counted(report.unharvested, "object");
        losses.push(format!("{objects} that could not be harvested"));
    }
    losses
}

/// Removes the node, unless objects may be lost with it and the operator has not accepted that.
pub async fn remove(state: &AdminState, id: NodeId, accept_loss: bool) -> JsonResult<Outcome> {
    let report = if accept_loss {
        // This survey only serves to say what is lost, so it waits for no harvest.
        let survey = survey_harvest(state, &id, None, None).await?;
        survey_records(state, id.clone(), survey).await?
    } else {
        last_survey(state, &id).await?
    };
    if !accept_loss && let Some(objection) = objection_to_removal(&report) {
        return Err(invalid(format_args!(
            "{id} {objection}: `d1cn node drain {id}` copies them or says why not, and --accept-loss gives them up"
        )));
    }
    state.cluster.commit(Command::once(Op::RemoveNode(id.clone()))).await?;

    let warning = if report.may_hide_objects_until.is_some() {
        "; it was listed so soon after its approval that it may hold private objects which are not registered"
    } else {
        ""
    };
    let losses = losses(&report);
    if losses.is_empty() {
        return outcome(format!("{id} is removed{warning}"));
    }
    let message = format!("{id} is removed, with {}{warning}", losses.join(" and "));
    log_event(state, operator_event(&message).on(&id)).await?;
    outcome(message)
}
