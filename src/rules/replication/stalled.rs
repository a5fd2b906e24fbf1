//! This module ends or moves work that waits on a node which is paused or down.
//!
//! A node's tasks are served by its member actor, which does nothing for a paused node. So such work
//! is ended or moved here, as part of any change to the record. Each change to a node starts a sweep of
//! the records that have tasks there, and the planner comes back for a deadline that is still to come.

use crate::model::record::{CopyState, DocumentState, ObjectCopy};
use crate::model::registry::Member;
use crate::rules::object::update::RecordUpdate;
use crate::rules::work::document_source;
use crate::types::NodeId;

impl RecordUpdate<'_> {
    /// Fails the overdue requests on paused nodes, and calls off deletions on nodes that cannot be
    /// called. Returns whether it ended any, in which case the planner should review the object.
    pub fn end_stalled_copies(&mut self) -> bool {
        let now = self.federation.now;
        let overdue = self.nodes_of(|copy, member| {
            member.paused && copy.deadline().is_some_and(|deadline| deadline <= now)
        });
        for node in &overdue {
            self.fail(node, "the request expired while its node was paused");
            // The node may still fetch the object for a grace period, which counts from `attempted`.
            if let Some(copy) = self.record.copy_on_mut(node) {
                copy.attempted = Some(now);
            }
        }
        // Only one bad replica is deleted at a time, and another on a live node may be waiting.
        let undeleted =
            self.nodes_of(|copy, member| !member.is_callable() && copy.is_being_deleted());
        for node in &undeleted {
            let cause = "it is bad, and its node was away when it was to be deleted".into();
            self.set_state(
                node,
                CopyState::Invalidated { cause, found: None, replace_at: Some(now) },
            );
        }
        !overdue.is_empty() || !undeleted.is_empty()
    }

    /// Schedules a review for the first deadline on a paused node, since no task will run at that time.
    pub fn review_at_stalled_deadlines(&mut self) {
        let is_paused =
            |copy: &&ObjectCopy| self.federation.member(&copy.node).is_some_and(|it| it.paused);
        let deadlines =
            self.record.copies.iter().filter(is_paused).filter_map(ObjectCopy::deadline);
        self.record.review_at = deadlines.chain(self.record.review_at).min();
    }

    /// Moves the fetch of our own document on to a holder that can be called, if there is one.
    pub fn move_stalled_document(&mut self) {
        let DocumentState::Wanted(mut retry) = self.record.document else { return };
        for _ in 0..self.record.copies.len() {
            let source = document_source(&self.record, retry);
            if source.and_then(|node| self.federation.member(node)).is_some_and(Member::is_callable)
            {
                self.record.document = DocumentState::Wanted(retry);
                return;
            }
            // `document_source` chooses by the number of failures, so this selects the next holder.
            retry.failures = retry.failures.saturating_add(1);
        }
    }

    /// The approved nodes whose copy `fits`.
    fn nodes_of(&self, fits: impl Fn(&ObjectCopy, &Member) -> bool) -> Vec<NodeId> {
        let is_fitting = |copy: &&ObjectCopy| {
            self.federation.member(&copy.node).is_some_and(|member| fits(copy, member))
        };
        self.record.copies.iter().filter(is_fitting).map(|copy| copy.node.clone()).collect()
    }
}
