//! This is the state machine of a copy: how it is queued, requested, reported and deleted. The
//! transitions that follow from a check are in [`crate::rules::audit::verdict`].
//!
//! ```text
//! queued -> requested -> reported -> good <-> doubted -> invalidated -> deleting
//!    ^          |            |                                             |
//!    +------- failed <-------+---------------------------------------------+
//! ```

use std::time::Duration;

use super::eligibility::{may_serve, preferred_without_copy, source_for};
use super::need::successor;
use crate::model::change::{Deletion, Placement, PlannedCopy, ReplicateAnswer};
use crate::model::event::EventKind;
use crate::model::record::{CheckReason, CopyState, Outlook, Stage};
use crate::model::reports::objects::Need;
use crate::model::retry::Retry;
use crate::rules::object::update::RecordUpdate;
use crate::rules::time::dates::correct_record;
use crate::types::{ApiError, ErrorKind, NodeId, ReplicaStatus, excerpt};

/// How often a failed deletion of a bad replica is repeated before another replica gets its turn.
const MAX_DELETE_RETRIES: u32 = 4;
/// For how long after a node's approval a Metacat may not know of it: the five minutes for which
/// Metacat keeps the node list, and one for its report to arrive.
const METACAT_NODE_LIST_AGE: Duration = Duration::from_secs(360);

impl RecordUpdate<'_> {
    /// Carries out what the planner has decided.
    pub fn place(&mut self, placement: Placement) {
        let now = self.federation.now;
        for node in &placement.withdraw {
            self.withdraw(node, "another node suits better, or the copy is no longer wanted");
        }
        for PlannedCopy { target, source } in placement.queue {
            self.note(EventKind::CopyQueued, Some(&target), "");
            self.set_state(&target, CopyState::Queued { source, since: now }).check = None;
        }
        if let Some(node) = &placement.clear {
            self.set_state(node, CopyState::Deleting(Retry::at(now))).check = None;
        }
        // A check that is already ordered for this reason, or a stronger one, keeps its back-off.
        if let Some(node) = &placement.verify_first
            && let Some(copy) = self.record.copy_on_mut(node)
            && copy.check.is_none_or(|check| check.reason < CheckReason::BeforeReplacing)
        {
            copy.check_now(CheckReason::BeforeReplacing, now);
        }
        self.record.review_at = placement.review_at;
        self.record.outlook = if placement.waiting {
            Outlook::WaitsForAnyNode
        } else if placement.awaits_preferred {
            Outlook::WaitsForPreferredNode
        } else {
            Outlook::Settled
        };
        // The plan was made on the stored record, whose dates may have lain ahead.
        correct_record(&mut self.record, self.federation);
        self.planned = true;
    }

    fn withdraw(&mut self, node: &NodeId, why: &str) {
        let cause = format!("withdrawn: {why}");
        self.note(EventKind::CopyRemoved, Some(node), &cause);
        if self.record.copy_on(node).is_some_and(|copy| copy.ever_asked) {
            // The entry stays, because the node may still answer an earlier request.
            self.set_state(node, CopyState::Failed { cause, retry_at: Some(self.federation.now) });
        } else {
            self.record.copies.retain(|copy| copy.node != *node);
        }
    }

    /// Records a copy as requested, if it is still wanted. This is committed before `replicate` is
    /// called, because the source may at once ask us whether the target may have the object.
    ///
    /// For a private object this runs twice: before the source is told of the target, and after.
    pub fn request(&mut self, node: &NodeId) {
        let federation = self.federation;
        let (source, is_briefed) = match self.record.copy_on(node).map(|copy| &copy.state) {
            Some(CopyState::Queued { source, .. }) => (source.clone(), false),
            Some(CopyState::Requested { source, stage: Stage::Briefed, .. }) => {
                (source.clone(), true)
            }
            _ => return,
        };
        let best_source = match self.source_if_still_wanted(node) {
            Ok(best_source) => best_source,
            Err(why) => {
                // The first run marked the copy as awaited, but the target will not be called.
                if is_briefed && let Some(copy) = self.record.copy_on_mut(node) {
                    copy.awaited = false;
                }
                self.withdraw(node, &why);
                return;
            }
        };
        if best_source != source && !may_serve(&source, node, &self.record, federation) {
            // The copy joins the queue of the new source, which has its own cap.
            self.set_state(node, CopyState::Queued { source: best_source, since: federation.now });
            return;
        }
        let needs_briefing =
            !is_briefed && !self.record.meta.is_public() && !federation.is_cn(&source);
        let stage = if needs_briefing { Stage::Briefing } else { Stage::Calling };
        if !is_briefed {
            self.note(EventKind::CopyRequested, Some(node), &format!("from {source}"));
        }
        let deadline = federation.deadline_for(self.record.meta.size);
        let copy = self.set_state(node, CopyState::Requested { source, deadline, stage });
        copy.ever_asked = true;
        copy.awaited = true;
    }

    /// The source that a plan would choose now, or why the copy should no longer be made.
    fn source_if_still_wanted(&self, node: &NodeId) -> Result<NodeId, String> {
        let member = self.federation.registry.member(node).map_err(|error| error.description)?;
        let source = source_for(member, &self.record, self.federation)
            .map_err(|reason| reason.to_string())?;
        let need = Need::of(&self.record, self.federation);
        let is_successor = successor(&self.record, self.federation) == Some(node);
        let is_owed =
            self.record.outlook == Outlook::WaitsForPreferredNode && self.is_preferred(node);
        if need.counted() > need.wanted && !is_successor && !is_owed {
            return Err("the object has enough copies".into());
        }
        Ok(source)
    }

    /// Whether the policy wants a copy on this node in particular, and it has none.
    fn is_preferred(&self, node: &NodeId) -> bool {
        preferred_without_copy(&self.record, self.federation).iter().any(|it| it.node == node)
    }

    /// Records that the source `by` has been told of these targets, so that they can be called.
    pub fn briefed(&mut self, by: &NodeId, targets: &[NodeId]) {
        for copy in &mut self.record.copies {
            copy.ever_notified |= copy.node == *by;
            if let CopyState::Requested { source, stage: stage @ Stage::Briefing, .. } =
                &mut copy.state
                && source == by
                && targets.contains(&copy.node)
            {
                *stage = Stage::Briefed;
            }
        }
    }

    /// Records the node's answer to `replicate`.
    pub fn answered(&mut self, node: &NodeId, answer: ReplicateAnswer) {
        let now = self.federation.now;
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        // The node's report may have overtaken its answer.
        let CopyState::Requested { stage: stage @ Stage::Calling, .. } = &mut copy.state else {
            return;
        };
        *stage = Stage::Sent;
        match answer {
            ReplicateAnswer::Accepted => copy.reported_failure = false,
            ReplicateAnswer::Known if copy.reported_failure => {
                copy.awaited = false;
                let cause = "the node failed to make this copy and now refuses the identifier";
                self.note(EventKind::CopyFailed, Some(node), cause);
                self.set_state(node, CopyState::Failed { cause: cause.into(), retry_at: None });
            }
            // The node may have the copy, or be making it. A check will tell.
            ReplicateAnswer::Known | ReplicateAnswer::Unknown => {
                copy.check_now(CheckReason::Arrival, now)
            }
            ReplicateAnswer::Refused(cause) => {
                copy.awaited = false;
                self.fail(node, &format!("refused: {cause}"));
            }
            ReplicateAnswer::Unreached(cause) => {
                copy.awaited = false;
                self.fail(node, &format!("not reached: {cause}"));
                // The planner runs before the node is known to be down, so it would not notice
                // that it is passing over a preferred node.
                if self.is_preferred(node) {
                    self.record.outlook = Outlook::WaitsForPreferredNode;
                }
            }
        }
    }

    /// Ends a copy that was under way. Its node may be asked again after a back-off.
    pub fn fail(&mut self, node: &NodeId, cause: &str) {
        let failures = self.record.failures_on(node).saturating_add(1);
        let retry_at = Some(self.federation.after_back_off(failures));
        let copy = self.set_state(node, CopyState::Failed { cause: excerpt(cause, 300), retry_at });
        copy.failures = failures;
        copy.check = None;
        self.note(EventKind::CopyFailed, Some(node), cause);
    }

    /// Whether the target is a Metacat whose node list may be older than the source's approval.
    fn may_not_know_of(&self, target: &NodeId, source: &NodeId) -> bool {
        let federation = self.federation;
        let approved = federation.member(source).and_then(|member| member.approved);
        federation.member(target).is_some_and(|member| member.node.is_metacat())
            && approved.is_some_and(|at| federation.now < at + METACAT_NODE_LIST_AGE)
    }

    /// Ends a copy without holding that against either node. No failure is counted, the wait does not
    /// grow, and the source's copy is not doubted.
    fn put_off_until_source_is_known(&mut self, node: &NodeId, source: &NodeId, failure: &str) {
        let cause = format!(
            "{source} is newly approved, and Metacat keeps its node list for five minutes; this counts against neither node, and is tried again. The node reports: {}",
            excerpt(failure, 200)
        );
        self.note(EventKind::CopyRemoved, Some(node), &cause);
        let retry_at = Some(self.federation.now + self.federation.first_wait());
        self.set_state(node, CopyState::Failed { cause, retry_at }).check = None;
    }

    /// The node says that it has the object. Only a checksum will make the copy good.
    pub fn claim(&mut self, node: &NodeId, how: &str) {
        let now = self.federation.now;
        let deadline = self.federation.deadline_for(self.record.meta.size);
        let source = match self.record.copy_on(node).map(|copy| &copy.state) {
            Some(CopyState::Requested { source, .. }) => Some(source.clone()),
            None | Some(CopyState::Queued { .. } | CopyState::Failed { .. }) => None,
            Some(CopyState::Invalidated { .. } | CopyState::Superseded) => {
                return self.check(node, CheckReason::Asked);
            }
            Some(_) => return,
        };
        let copy = self.set_state(node, CopyState::Reported { source, deadline });
        copy.awaited = false;
        copy.check = None;
        copy.check_now(CheckReason::Arrival, now);
        self.note(EventKind::CopyReported, Some(node), how);
    }

    /// Orders a check of the node's copy, if the node may have one.
    pub fn check(&mut self, node: &NodeId, reason: CheckReason) {
        if let Some(copy) = self.record.copy_on_mut(node)
            && copy.is_on_node()
        {
            copy.check_now(reason, self.federation.now);
        }
    }

    /// Takes a node's `setReplicationStatus`.
    pub fn reported(
        &mut self,
        node: &NodeId,
        status: ReplicaStatus,
        failure: &str,
    ) -> Result<(), ApiError> {
        let refuse = |why: String| Err(ErrorKind::InvalidRequest.because(why));
        let pid = &self.record.meta.pid;
        let now = self.federation.now;
        let Some(copy) = self.record.copy_on(node).filter(|it| it.ever_asked || it.is_on_node())
        else {
            return refuse(format!("{node} was never asked for a copy of {pid}"));
        };
        match (status, &copy.state) {
            (ReplicaStatus::Queued | ReplicaStatus::Requested, _) if status == copy.status() => {}
            (ReplicaStatus::Queued | ReplicaStatus::Requested, _) => {
                return refuse(format!("only the planner makes a copy {status}"));
            }
            (ReplicaStatus::Completed, _) => self.claim(node, ""),
            (ReplicaStatus::Invalidated, CopyState::Good | CopyState::Doubted { .. }) => {
                self.invalidate(node, "reported as invalid", None);
            }
            // From here on the status is `failed` or `invalidated`.
            (_, CopyState::Requested { source, .. }) if self.may_not_know_of(node, source) => {
                self.put_off_until_source_is_known(node, &source.clone(), failure);
            }
            (_, CopyState::Requested { source, .. }) => {
                let source = source.clone();
                self.fail(node, &format!("the node reports: {failure}"));
                // A node that verifies what it fetches may be the first to meet rot at the source.
                if !self.federation.is_cn(&source) {
                    self.check(&source, CheckReason::Audit);
                }
            }
            // GMN sends `failed` after a `completed` that it rolled back. The checksum decides.
            (_, CopyState::Reported { source, .. }) => {
                self.set_state(node, CopyState::Reported { source: source.clone(), deadline: now });
            }
            (_, CopyState::Good) => self.check(node, CheckReason::Asked),
            _ => {}
        }
        let has_ended = !matches!(status, ReplicaStatus::Queued | ReplicaStatus::Requested);
        if has_ended && let Some(copy) = self.record.copy_on_mut(node) {
            copy.awaited = false;
            copy.reported_failure |= status == ReplicaStatus::Failed && !copy.is_good();
        }
        Ok(())
    }

    /// Records an attempt to deliver a notice. `serial` is the `serialVersion` that the notice named,
    /// or `None` if it was not delivered.
    pub fn notified(&mut self, node: &NodeId, serial: Option<u64>) {
        let current = self.record.meta.serial_version;
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        copy.ever_notified = true;
        match serial {
            // The record has changed since, so another notice stays due.
            Some(serial) if serial < current => {}
            Some(_) => copy.notice = None,
            None => copy.notice = copy.notice.map(|retry| self.federation.retry_later(retry)),
        }
    }

    /// Records what came of asking a node to delete its copy.
    pub fn deleted_from(&mut self, node: &NodeId, deletion: Deletion) {
        let Some(copy) = self.record.copy_on(node) else { return };
        let CopyState::Deleting(retry) = copy.state else { return };
        if self.record.deleted {
            self.after_deleting_object(node, deletion, retry);
        } else {
            self.after_deleting_bad_replica(node, deletion, retry);
        }
    }

    /// The whole object was deleted, so the node's entry goes unless the deletion is to be repeated.
    fn after_deleting_object(&mut self, node: &NodeId, deletion: Deletion, retry: Retry) {
        let detail = match &deletion {
            Deletion::Failed => {
                self.set_state(node, CopyState::Deleting(self.federation.retry_later(retry)));
                return;
            }
            Deletion::Done => "deleted",
            Deletion::CalledOff { cause, .. } => cause,
        };
        self.note(EventKind::CopyRemoved, Some(node), detail);
        self.record.copies.retain(|copy| copy.node != *node);
    }

    /// A bad replica was to make room for a good one, so the node's entry stays in any case.
    fn after_deleting_bad_replica(&mut self, node: &NodeId, deletion: Deletion, retry: Retry) {
        let federation = self.federation;
        match deletion {
            // Another bad replica may be waiting for its turn.
            Deletion::Failed if retry.failures >= MAX_DELETE_RETRIES => {
                let cause = "it is bad, and its node fails to delete it".into();
                let replace_at = Some(federation.after_back_off(u32::MAX));
                self.set_state(node, CopyState::Invalidated { cause, found: None, replace_at });
            }
            Deletion::Failed => {
                self.set_state(node, CopyState::Deleting(federation.retry_later(retry)));
            }
            Deletion::Done => {
                let cause = "the bad copy was deleted, to be made anew";
                self.note(EventKind::CopyRemoved, Some(node), cause);
                let state =
                    CopyState::Failed { cause: cause.into(), retry_at: Some(federation.now) };
                let copy = self.set_state(node, state);
                copy.reported_failure = false;
                copy.listed = None;
            }
            Deletion::CalledOff { cause, for_good } => {
                let failures = self.record.failures_on(node);
                let replace_at =
                    if for_good { None } else { Some(federation.after_back_off(failures)) };
                let state = CopyState::Invalidated { cause, found: None, replace_at };
                self.set_state(node, state).failures = failures.saturating_add(1);
            }
        }
    }
}

#[cfg(test)]
mod tests;
