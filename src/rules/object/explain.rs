//! This module tells an operator why an object stands as it does.
//!
//! It calls the same functions as the planner, so that the explanation cannot drift from the decisions.

use crate::model::record::{CopyState, DocumentState, ObjectCopy, Record};
use crate::model::reports::objects::{
    Basis, CopyReport, CopyRole, Explanation, Need, NextStep, NodeVerdict,
};
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::rules::replication::eligibility::{PreferredNode, preferred_without_copy};
use crate::rules::replication::need::{counts_as_replica, safety};
use crate::rules::replication::placement::{Plan, plan};
use crate::rules::work::tasks_of;
use crate::types::{FormatType, NodeId, Timestamp};

pub fn explain(record: &Record, federation: &Federation) -> Explanation {
    let meta = &record.meta;
    let need = Need::of(record, federation);
    let plan = plan(record, federation);
    Explanation {
        pid: meta.pid.clone(),
        series: meta.series.clone(),
        format: meta.format.clone(),
        size: meta.size,
        checksum: meta.checksum.to_string(),
        rights_holder: meta.rights_holder.clone(),
        public: meta.is_public(),
        authority: meta.authority.clone(),
        serial_version: meta.serial_version,
        deleted: record.deleted,
        safety: safety(record, federation),
        need,
        why: why(&need),
        notes: [notes(record), notes_on_preferred(record, federation)].concat(),
        copies: record.copies.iter().map(|copy| copy_report(copy, record, federation)).collect(),
        other_nodes: verdicts(&plan, record),
        next: next_steps(&plan, record, federation),
    }
}

/// Why the object needs as many copies as it does.
pub fn why(need: &Need) -> String {
    let asked = need.asked();
    let basis = match need.basis {
        Basis::OwnPolicy => format!("its replication policy asks for {asked}"),
        Basis::Forbidden => "its replication policy allows none".into(),
        Basis::DefaultPolicy => format!("it has no replication policy, and the default is {asked}"),
        Basis::TooLargeForDefault => {
            "it has no replication policy and is larger than replication.default_max_size".into()
        }
    };
    let stand_in =
        ", and one more stands in for an original that is bad, absent, offline or draining";
    basis + if need.stands_in_for_original { stand_in } else { "" }
}

/// What is unusual about the record.
pub fn notes(record: &Record) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(rival) = record.rival_checksum() {
        notes.push(format!(
            "All copies have the checksum {rival}, so the record itself may be wrong."
        ));
    }
    if record.format_type.is_none() {
        notes.push("Its format is unknown, so it is treated as data.".into());
    }
    if record.second_hand {
        notes.push("Its record came from a holder, not from its authoritative node.".into());
    }
    let is_document = record.format_type.is_some_and(|it| it != FormatType::Data);
    if is_document && record.document == DocumentState::NotKept && !record.deleted {
        notes.push(
            "Its bytes are not kept here: it is too large, or its checksum cannot be computed."
                .into(),
        );
    }
    notes
}

fn notes_on_preferred(record: &Record, federation: &Federation) -> Vec<String> {
    let mut notes = Vec::new();
    for PreferredNode { node, obstacle } in preferred_without_copy(record, federation) {
        let is_queued = record.copy_on(node).is_some_and(ObjectCopy::is_under_way);
        let account = match obstacle {
            Some(reason) if record.outlook.waits_for_a_node() => {
                format!("{reason}. It gets one when it can take it")
            }
            _ if is_queued || record.review_at.is_some() => continue,
            _ => "the copies on other nodes meet the policy".into(),
        };
        notes.push(format!("The preferred node {node} has no copy: {account}."));
    }
    notes
}

/// The state of a copy, in words.
pub fn describe(copy: &ObjectCopy, federation: &Federation) -> String {
    if let Some(since) = copy.failing_since() {
        let limit = since + federation.settings.audit.unverifiable_after.0;
        return format!(
            "its node has not answered for it since {since}; it is invalidated at {limit}"
        );
    }
    match &copy.state {
        CopyState::Queued { source, .. } => format!("to be copied from {source}"),
        CopyState::Requested { source, deadline, .. } => {
            format!("being copied from {source}, due by {deadline}")
        }
        CopyState::Reported { .. } => "the node says it has it; not verified yet".into(),
        CopyState::Good if copy.verified.is_none() => "said to be there; not verified yet".into(),
        CopyState::Good => "verified".into(),
        CopyState::Doubted { cause } if federation.is_suspected(&copy.node) => {
            format!("in doubt while its node is suspected: {cause}")
        }
        CopyState::Doubted { cause } => format!("in doubt until it is checked again: {cause}"),
        CopyState::Superseded => "its node has dropped it for a later version".into(),
        CopyState::Failed { cause, .. } | CopyState::Invalidated { cause, .. } => cause.clone(),
        CopyState::Deleting(_) => "to be deleted from the node".into(),
    }
}

fn copy_report(copy: &ObjectCopy, record: &Record, federation: &Federation) -> CopyReport {
    let role = match &copy.node {
        node if federation.is_cn(node) => CopyRole::Own,
        node if record.is_authority(node) => CopyRole::Original,
        _ => CopyRole::Replica,
    };
    let standing = match federation.member(&copy.node) {
        Some(member) if member.is_offline() => "; its node is offline",
        Some(member) if member.drain.is_some() => "; its node is draining",
        Some(member) if !member.is_up() => "; its node is down",
        _ => "",
    };
    let mut detail = describe(copy, federation) + standing;
    if role == CopyRole::Replica && copy.is_good() && !counts_as_replica(copy, record, federation) {
        detail += "; it does not count";
    }
    CopyReport {
        node: copy.node.clone(),
        role,
        status: copy.status(),
        detail,
        last_success: copy.verified,
        last_download: copy.downloaded,
        last_attempt: copy.attempted,
    }
}

/// What the plan says of each node that has no good copy, and none on its way.
pub fn verdicts(plan: &Plan, record: &Record) -> Vec<NodeVerdict> {
    let eligible = |node: &NodeId, reason: &str| NodeVerdict {
        node: node.clone(),
        eligible: true,
        reason: reason.into(),
    };
    let mut verdicts = Vec::new();
    for planned in &plan.placement.queue {
        verdicts.push(eligible(&planned.target, "it is about to be asked"));
    }
    for node in &plan.spare {
        verdicts.push(eligible(node, "it could take a copy, but none is needed"));
    }
    for (node, reason) in &plan.ruled_out {
        verdicts.push(NodeVerdict {
            node: node.clone(),
            eligible: false,
            reason: reason.to_string(),
        });
    }
    verdicts.retain(|verdict| {
        record.copy_on(&verdict.node).is_none_or(|copy| !copy.is_good() && !copy.is_under_way())
    });
    verdicts
}

fn next_steps(plan: &Plan, record: &Record, federation: &Federation) -> Vec<NextStep> {
    let step = |at: Timestamp, what: String| NextStep { at: Some(at.max(federation.now)), what };
    let mut steps: Vec<NextStep> = tasks_of(record)
        .iter()
        .map(|task| step(task.due, describe_task(task, federation)))
        .collect();
    if let Some(at) = record.review_at {
        steps.push(step(at, "the planner looks at it".into()));
    }
    for copy in record.copies.iter().filter(|copy| copy.is_on_node() && copy.check.is_none()) {
        let what = format!("the copy on {} is audited", copy.node);
        if let Some(until) = hindrance(&copy.node, Lane::Audit, federation) {
            steps.push(NextStep { at: None, what: format!("{what}, {until}") });
        } else {
            let period = federation.settings.audit.period.0;
            let latest = copy.attempted.map_or(federation.now, |last| last + period);
            steps.push(step(latest, format!("{what}, at the latest")));
        }
    }
    steps.sort_by_key(|step| (step.at.is_none(), step.at));
    if plan.placement.waiting {
        steps.insert(
            0,
            NextStep { at: None, what: "it waits for a node that can take a copy".into() },
        );
    }
    steps
}

fn describe_task(task: &Task, federation: &Federation) -> String {
    let node = &task.node;
    let what = match task.lane {
        Lane::Request | Lane::Send => format!("{node} is asked for a copy"),
        Lane::Brief => format!("{node} is told who will fetch from it"),
        Lane::Deadline => format!("the request to {node} runs out"),
        Lane::Verify | Lane::Audit => format!("the copy on {node} is checked"),
        Lane::Notify | Lane::Complain => format!("{node} is told of a change"),
        Lane::Delete => format!("the copy on {node} is deleted"),
        Lane::Document | Lane::Fetch | Lane::Synchronize => format!("it is fetched from {node}"),
    };
    match hindrance(node, task.lane, federation) {
        Some(until) => format!("{what}, {until}"),
        None => what,
    }
}

/// What the lane's work at this node waits for, if anything.
fn hindrance(node: &NodeId, lane: Lane, federation: &Federation) -> Option<&'static str> {
    if lane == Lane::Deadline {
        return None;
    }
    let member = federation.member(node)?;
    if member.paused || !lane.is_open(member, &federation.settings) {
        return Some("once that work is resumed");
    }
    (!member.is_up()).then_some("once the node is up")
}
