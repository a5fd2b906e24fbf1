//! [`RecordUpdate`] is a record that is being changed, with the events that the change causes.
//!
//! A rule makes only its own change. [`RecordUpdate::conclude`] then works out what follows from any
//! change: the `serialVersion`, the notices, the safety and the next review. So no rule can forget them.

use std::time::Duration;

use super::access::must_show_its_bytes;
use crate::model::event::{Event, EventKind};
use crate::model::fetch::Objection;
use crate::model::record::{
    CheckReason, CopyState, Document, DocumentState, ObjectCopy, Outlook, Record, Safety,
};
use crate::model::reports::objects::Need;
use crate::model::retry::Retry;
use crate::rules::federation::Federation;
use crate::rules::harvest::merge::differences;
use crate::rules::replication::eligibility::preferred_without_copy;
use crate::rules::replication::need::{safety, successor, successor_without_copy};
use crate::rules::time::dates::correct_record;
use crate::types::{NodeId, ReplicaStatus, Subject, Timestamp};

/// A notice about one copy waits this long for news of the next copy, so that one notice carries both.
const NOTICE_DELAY: Duration = Duration::from_secs(1);

pub struct RecordUpdate<'a> {
    pub record: Record,
    pub federation: &'a Federation,
    pub events: Vec<Event>,
    /// The caller, for the events.
    pub subject: Option<Subject>,
    /// The node that the change came from, which needs no notice of it.
    pub origin: Option<NodeId>,
    /// The change has set `review_at` itself, so `conclude` need not decide on a review.
    pub planned: bool,
    /// The record was imported. Its nodes already know its version and replica list from the other
    /// Coordinating Node, so the version is not raised and no notices are sent.
    pub is_verbatim: bool,
    /// Why the original was found bad, if it just was.
    pub bad_original: Option<String>,
    /// What was refused of a harvested record whose other changes were taken.
    pub objection: Option<Objection>,
}

impl<'a> RecordUpdate<'a> {
    pub fn new(mut record: Record, federation: &'a Federation) -> Self {
        correct_record(&mut record, federation);
        Self {
            record,
            federation,
            events: Vec::new(),
            subject: None,
            origin: None,
            planned: false,
            is_verbatim: false,
            bad_original: None,
            objection: None,
        }
    }

    /// Adds an event about this object.
    pub fn note(&mut self, kind: EventKind, node: Option<&NodeId>, detail: &str) {
        let event = Event::new(kind, self.federation.now, detail).about(&self.record.meta.pid);
        self.events.push(Event { node: node.cloned(), subject: self.subject.clone(), ..event });
    }

    /// Sets the state of a node's copy, adding the copy if there is none.
    pub fn set_state(&mut self, node: &NodeId, state: CopyState) -> &mut ObjectCopy {
        let copies = &mut self.record.copies;
        let position = copies.iter().position(|copy| copy.node == *node).unwrap_or_else(|| {
            copies.push(ObjectCopy::new(node.clone(), CopyState::Good, self.federation.now));
            copies.len() - 1
        });
        copies[position].state = state;
        &mut copies[position]
    }

    /// Keeps bytes that were just read from `source` and found to match. That read also counts as a
    /// check of our own copy, and of the source's copy if it is good.
    pub fn keep_document(&mut self, document: Document, source: Option<&NodeId>) {
        let federation = self.federation;
        self.record.document = DocumentState::Kept(document);
        self.set_state(&federation.cn.id, CopyState::Good).check = None;
        for copy in &mut self.record.copies {
            if federation.is_cn(&copy.node) || (Some(&copy.node) == source && copy.is_good()) {
                copy.verified = Some(federation.now);
                copy.downloaded = Some(federation.now);
                copy.attempted = Some(federation.now);
            }
        }
    }

    /// Dates a change of our own making, so that it orders after all that we have seen.
    pub fn stamp(&mut self) {
        // The holders are sent this date, and a wrong one that lies ahead could not be taken back.
        let now = if self.federation.is_clock_trusted {
            self.federation.now
        } else {
            self.federation.earliest()
        };
        let date = now.max(self.record.ordered_at + Duration::from_millis(1));
        self.record.meta.modified = Some(date);
        self.record.ordered_at = date;
    }

    /// Brings the record in line with the federation and with what changed since `before`.
    pub fn conclude(&mut self, before: Option<&Record>) {
        if !self.record.deleted {
            self.hand_over();
            self.drop_copies_on_removed_nodes();
            self.reopen_former_authority();
            self.recheck_doubted_copies();
            self.follow_format();
            self.move_stalled_document();
            self.look_for_last_copies();
            if self.end_stalled_copies() {
                self.planned = false;
            }
        }
        if let Some(before) = before
            && !self.is_verbatim
        {
            self.announce(before);
            self.check_holders_that_cannot_follow();
        }
        let federation = self.federation;
        let record = &mut self.record;
        record.safety = safety(record, federation);
        if record.deleted {
            settle(record);
            return;
        }
        if !self.planned {
            schedule_review(record, before, federation);
        }
        if !record.outlook.waits_for_a_node() {
            let is_short = matches!(record.safety, Safety::Short | Safety::OneCopy);
            let is_planned = is_short && !federation.settings.replication.paused;
            record.outlook = if is_planned { Outlook::Planned } else { Outlook::Settled };
        }
        self.review_at_stalled_deadlines();
    }

    fn drop_copies_on_removed_nodes(&mut self) {
        let federation = self.federation;
        let is_removed = |node: &NodeId| {
            !federation.is_cn(node) && !federation.registry.members.contains_key(node)
        };
        let removed: Vec<ObjectCopy> =
            self.record.copies.extract_if(.., |it| is_removed(&it.node)).collect();
        for copy in removed {
            self.note(EventKind::CopyRemoved, Some(&copy.node), "its node is not registered");
        }
    }

    /// A node that dropped its original may take a replica like any other, once the authority has moved.
    fn reopen_former_authority(&mut self) {
        for copy in &mut self.record.copies {
            let is_authority = Some(&copy.node) == self.record.meta.authority.as_ref();
            if copy.state == CopyState::Superseded && !is_authority {
                let cause = "its node dropped it for a later version".into();
                let replace_at = Some(self.federation.now);
                copy.state = CopyState::Invalidated { cause, found: None, replace_at };
            }
        }
    }

    /// Orders the second check of each doubted copy that lacks one, as it does when a suspicion ends.
    fn recheck_doubted_copies(&mut self) {
        let federation = self.federation;
        for copy in &mut self.record.copies {
            if copy.is_doubted()
                && !federation.is_suspected(&copy.node)
                && !copy.awaits_thorough_check()
            {
                copy.check_now(CheckReason::Asked, federation.now);
            }
        }
    }

    /// Moves the authority of a draining node to its successor, once the successor has a good copy.
    fn hand_over(&mut self) {
        let Some(successor) = successor(&self.record, self.federation) else { return };
        if !self.record.copy_on(successor).is_some_and(ObjectCopy::is_good) {
            return;
        }
        self.record.meta.authority = Some(successor.clone());
        self.stamp();
        let detail = "authoritativeMemberNode, handed over in a drain";
        self.note(EventKind::Changed, Some(successor), detail);
    }

    /// Looks up the type of the format, and with it whether we want our own copy of the bytes.
    fn follow_format(&mut self) {
        let federation = self.federation;
        let record = &mut self.record;
        record.format_type = federation.format_type(&record.meta.format);
        let keeps = federation.keeps_document(&record.meta);
        record.document = match record.document {
            DocumentState::NotKept if keeps => DocumentState::Wanted(Retry::at(federation.now)),
            DocumentState::Wanted(_) if !keeps => DocumentState::NotKept,
            other => other,
        };
    }

    /// Raises `serialVersion` if clients can see a change, and tells the holders who should know.
    fn announce(&mut self, before: &Record) {
        let now = self.federation.now;
        let record = &mut self.record;
        let content_changed = !differences(&before.meta, &record.meta).is_empty();
        if content_changed || listed_statuses(before) != listed_statuses(record) {
            let next = before.meta.serial_version.saturating_add(1);
            record.meta.serial_version = record.meta.serial_version.max(next);
        }
        let outcome_changed = outcomes(before) != outcomes(record);
        let later = now + NOTICE_DELAY.min(self.federation.first_wait());
        for copy in &mut record.copies {
            if !copy.is_on_node() || self.federation.is_cn(&copy.node) {
                copy.notice = None;
            } else if content_changed && self.origin.as_ref() != Some(&copy.node) {
                copy.notice = Some(Retry::at(now));
            } else if outcome_changed {
                copy.notice.get_or_insert(Retry::at(later));
            }
        }
    }

    /// A holder that may not read the record cannot follow its notice, and would go on serving the object
    /// under the old access rules. Downloading its copy settles whether it may read the record, and
    /// then it is sent the notice again.
    fn check_holders_that_cannot_follow(&mut self) {
        let record = &self.record;
        if record.deleted || !record.can_be_hashed() {
            return;
        }
        let cannot_follow = |copy: &&ObjectCopy| {
            let is_ordered = copy.awaits_thorough_check();
            copy.notice.is_some() && !is_ordered && must_show_its_bytes(copy, record)
        };
        let holders: Vec<NodeId> =
            record.copies.iter().filter(cannot_follow).map(|copy| copy.node.clone()).collect();
        for node in holders {
            self.check(&node, CheckReason::Asked);
        }
    }
}

fn listed_statuses(record: &Record) -> Vec<(&NodeId, ReplicaStatus)> {
    record.copies.iter().map(|copy| (&copy.node, copy.status())).collect()
}

/// The entries of the replica list that are worth a notice.
fn outcomes(record: &Record) -> Vec<(&NodeId, ReplicaStatus)> {
    let ended = record.copies.iter().filter(|copy| !copy.is_under_way());
    ended.map(|copy| (&copy.node, copy.status())).collect()
}

/// Leaves the planner nothing to do for the object.
fn settle(record: &mut Record) {
    record.review_at = None;
    record.outlook = Outlook::Settled;
}

/// Makes a review due now, but only if the planner could have something to do.
fn schedule_review(record: &mut Record, before: Option<&Record>, federation: &Federation) {
    let need = Need::of(record, federation);
    let has_queued = record.copies.iter().any(ObjectCopy::is_queued);
    let is_short = need.shortfall() > 0 || successor_without_copy(record, federation).is_some();
    let owes_preferred = record.outlook == Outlook::WaitsForPreferredNode
        && !preferred_without_copy(record, federation).is_empty();
    if !is_short && !has_queued && !owes_preferred {
        settle(record);
        return;
    }
    let terms_changed = before.is_none_or(|old| {
        old.meta.replication != record.meta.replication || old.meta.format != record.meta.format
    });
    let is_unplanned = !record.outlook.waits_for_a_node() && record.review_at.is_none();
    let copies_changed =
        before.is_none_or(|old| !placement_inputs(old).eq(placement_inputs(record)));
    let out_of_balance = is_short || owes_preferred || need.counted() > need.wanted;
    if terms_changed || is_unplanned || (copies_changed && out_of_balance) {
        record.review_at =
            Some(record.review_at.map_or(federation.now, |at| at.min(federation.now)));
    }
}

/// The facts about one copy whose change could lead to another placement.
#[derive(PartialEq)]
struct PlacementInput<'a> {
    node: &'a NodeId,
    status: ReplicaStatus,
    may_be_source: bool,
    downloaded: Option<Timestamp>,
    failing_since: Option<Timestamp>,
    failures: u32,
    replace_at: Option<Timestamp>,
}

fn placement_inputs(record: &Record) -> impl Iterator<Item = PlacementInput<'_>> {
    record.copies.iter().map(|copy| PlacementInput {
        node: &copy.node,
        status: copy.status(),
        may_be_source: copy.may_be_source(),
        downloaded: copy.downloaded,
        failing_since: copy.failing_since(),
        failures: copy.failures,
        replace_at: match copy.state {
            CopyState::Invalidated { replace_at, .. } => replace_at,
            _ => None,
        },
    })
}
