//! The state machine of a copy, from being queued until its node reports.
//! What a check then makes of it is in `verdict`.
//!
//! ```text
//! queued -> requested -> reported -> good <-> doubted -> invalidated -> deleting
//!    ^          |            |                                             |
//!    +------- failed <-------+---------------------------------------------+
//! ```

use super::eligibility::{may_serve, preferred_without_copy, source_for};
use crate::model::change::{Deletion, Placement, ReplicateAnswer};
use crate::model::event::EventKind;
use crate::model::record::{CheckReason, CopyState, Outlook, Stage};
use crate::model::reports::objects::Need;
use crate::model::retry::Retry;
use crate::rules::object::update::RecordUpdate;
use crate::rules::time::dates::correct_record;
use crate::types::{ApiError, ErrorKind, NodeId, ReplicaStatus, excerpt};

const MAX_DELETE_RETRIES: u32 = 4;

impl RecordUpdate<'_> {
    pub fn place(&mut self, placement: Placement) {
        let now = self.federation.now;
        for node in &placement.withdraw {
            self.withdraw(node, "another node suits better, or the copy is no longer wanted");
        }
        for order in placement.queue {
            self.note(EventKind::CopyQueued, Some(&order.target), "");
            self.set_state(&order.target, CopyState::Queued { source: order.source, since: now })
                .check = None;
        }
        if let Some(node) = &placement.clear {
            self.set_state(node, CopyState::Deleting(Retry::at(now))).check = None;
        }
        let proof = placement.verify_first.and_then(|node| self.record.copy_on_mut(&node));
        // One that is already due keeps its back-off.
        if let Some(copy) =
            proof.filter(|it| it.check.is_none_or(|c| c.reason < CheckReason::BeforeReplacing))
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
            // An earlier request may still be answered.
            self.set_state(node, CopyState::Failed { cause, retry_at: Some(self.federation.now) });
        } else {
            self.record.copies.retain(|copy| copy.node != *node);
        }
    }

    /// The last look before `replicate` is called. The record says `requested` before the call
    /// leaves, because the source may ask us at once.
    pub fn request(&mut self, node: &NodeId) {
        let federation = self.federation;
        let (planned, briefed) = match self.record.copy_on(node).map(|copy| &copy.state) {
            Some(CopyState::Queued { source, .. }) => (source.clone(), false),
            Some(CopyState::Requested { source, stage: Stage::Briefed, .. }) => {
                (source.clone(), true)
            }
            _ => return,
        };
        let source = match self.still_wanted(node) {
            Ok(source) => source,
            Err(why) => {
                self.record.copy_on_mut(node).into_iter().for_each(|copy| copy.awaited &= !briefed);
                return self.withdraw(node, &why);
            }
        };
        if source != planned && !may_serve(&planned, node, &self.record, federation) {
            // It joins the queue of the new source, which has its own cap.
            self.set_state(node, CopyState::Queued { source, since: federation.now });
            return;
        }
        let source = planned;
        let needs_briefing =
            !briefed && !self.record.meta.is_public() && !federation.is_cn(&source);
        let stage = if needs_briefing { Stage::Briefing } else { Stage::Calling };
        if !briefed {
            self.note(EventKind::CopyRequested, Some(node), &format!("from {source}"));
        }
        let deadline = federation.deadline_for(self.record.meta.size);
        let copy = self.set_state(node, CopyState::Requested { source, deadline, stage });
        (copy.ever_asked, copy.awaited) = (true, true);
    }

    fn still_wanted(&self, node: &NodeId) -> Result<NodeId, String> {
        let member = self.federation.registry.member(node).map_err(|error| error.description)?;
        let source = source_for(member, &self.record, self.federation)
            .map_err(|reason| reason.to_string())?;
        let need = Need::of(&self.record, self.federation);
        let is_successor =
            crate::rules::replication::need::successor(&self.record, self.federation) == Some(node);
        let is_owed =
            self.record.outlook == Outlook::WaitsForPreferredNode && self.is_preferred(node);
        if need.counted() > need.wanted && !is_successor && !is_owed {
            return Err("the object has enough copies".into());
        }
        Ok(source)
    }

    /// Whether the policy wants a copy on this node in particular, and it has none.
    fn is_preferred(&self, node: &NodeId) -> bool {
        preferred_without_copy(&self.record, self.federation).iter().any(|(it, _)| *it == node)
    }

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
                // The planner will look before the node is known to be down.
                if self.is_preferred(node) {
                    self.record.outlook = Outlook::WaitsForPreferredNode;
                }
            }
        }
    }

    pub fn fail(&mut self, node: &NodeId, cause: &str) {
        let failures = self.record.copy_on(node).map_or(0, |copy| copy.failures).saturating_add(1);
        let retry_at = Some(self.federation.after_back_off(failures));
        let copy = self.set_state(node, CopyState::Failed { cause: excerpt(cause, 300), retry_at });
        (copy.failures, copy.check) = (failures, None);
        self.note(EventKind::CopyFailed, Some(node), cause);
    }

    /// The node says that it has the object. Only a checksum will make the copy good.
    pub fn claim(&mut self, node: &NodeId, how: &str) {
        let (now, deadline) =
            (self.federation.now, self.federation.deadline_for(self.record.meta.size));
        let source = match self.record.copy_on(node).map(|copy| &copy.state) {
            Some(CopyState::Requested { source, .. }) => Some(source.clone()),
            None | Some(CopyState::Queued { .. } | CopyState::Failed { .. }) => None,
            Some(CopyState::Invalidated { .. } | CopyState::Superseded) => {
                return self.check(node, CheckReason::Asked);
            }
            Some(_) => return,
        };
        let copy = self.set_state(node, CopyState::Reported { source, deadline });
        (copy.awaited, copy.check) = (false, None);
        copy.check_now(CheckReason::Arrival, now);
        self.note(EventKind::CopyReported, Some(node), how);
    }

    pub fn check(&mut self, node: &NodeId, reason: CheckReason) {
        let now = self.federation.now;
        let copy = self.record.copy_on_mut(node).filter(|copy| copy.is_on_node());
        copy.into_iter().for_each(|copy| copy.check_now(reason, now));
    }

    /// `setReplicationStatus`.
    pub fn reported(
        &mut self,
        node: &NodeId,
        status: ReplicaStatus,
        failure: &str,
    ) -> Result<(), ApiError> {
        let refuse = |why: String| Err(ErrorKind::InvalidRequest.because(why));
        let (pid, now) = (&self.record.meta.pid, self.federation.now);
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
        if let Some(copy) =
            self.record.copy_on_mut(node).filter(|_| status >= ReplicaStatus::Completed)
        {
            copy.awaited = false;
            copy.reported_failure |= status == ReplicaStatus::Failed && !copy.is_good();
        }
        Ok(())
    }

    /// `serial` is the version that the delivered notice named; a later change needs another.
    pub fn notified(&mut self, node: &NodeId, serial: Option<u64>) {
        let (current, federation) = (self.record.meta.serial_version, self.federation);
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        copy.ever_notified = true;
        copy.notice = match serial {
            Some(serial) => copy.notice.filter(|_| serial < current),
            None => copy.notice.map(|retry| federation.retry_later(retry)),
        };
    }

    pub fn deleted_from(&mut self, node: &NodeId, deletion: Deletion) {
        let federation = self.federation;
        let Some(CopyState::Deleting(retry)) = self.record.copy_on(node).map(|it| it.state.clone())
        else {
            return;
        };
        match deletion {
            // Another bad replica may be waiting for its turn.
            Deletion::Failed if !self.record.deleted && retry.failures >= MAX_DELETE_RETRIES => {
                let cause = "it is bad, and its node fails to delete it".into();
                let replace_at = Some(federation.after_back_off(u32::MAX));
                self.set_state(node, CopyState::Invalidated { cause, found: None, replace_at });
            }
            Deletion::Failed => {
                self.set_state(node, CopyState::Deleting(federation.retry_later(retry)));
            }
            Deletion::Done if !self.record.deleted => {
                let cause = "the bad copy was deleted, to be made anew";
                self.note(EventKind::CopyRemoved, Some(node), cause);
                let state =
                    CopyState::Failed { cause: cause.into(), retry_at: Some(federation.now) };
                let copy = self.set_state(node, state);
                (copy.reported_failure, copy.listed) = (false, None);
            }
            Deletion::CalledOff { cause, for_good } if !self.record.deleted => {
                let failures = self.record.copy_on(node).map_or(0, |copy| copy.failures);
                let replace_at = (!for_good).then(|| federation.after_back_off(failures));
                let state = CopyState::Invalidated { cause, found: None, replace_at };
                self.set_state(node, state).failures = failures.saturating_add(1);
            }
            Deletion::Done | Deletion::CalledOff { .. } => {
                let detail = if let Deletion::CalledOff { cause, .. } = &deletion {
                    cause
                } else {
                    "deleted"
                };
                self.note(EventKind::CopyRemoved, Some(node), detail);
                self.record.copies.retain(|copy| copy.node != *node);
            }
        }
    }
}

#[cfg(test)]
mod tests;
