//! A record being changed, and what follows from any change: version, notices, safety, planning.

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
use crate::types::{NodeId, ReplicaStatus, Subject};

/// News of one copy waits this long for news of the next, so that one notice carries both.
const NOTICE_DELAY: Duration = Duration::from_secs(1);

pub struct RecordUpdate<'a> {
    pub record: Record,
    pub federation: &'a Federation,
    pub events: Vec<Event>,
    /// The caller, for the events.
    pub subject: Option<Subject>,
    /// The node that the change came from, which needs no notice of it.
    pub origin: Option<NodeId>,
    /// The planner has just had its say.
    pub planned: bool,
    /// The version and the replica list are as another Coordinating Node had them, which its nodes know.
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

    /// Keeps bytes that were just read from `source` and found to match.
    pub fn keep_document(&mut self, document: Document, source: Option<&NodeId>) {
        let (federation, now) = (self.federation, Some(self.federation.now));
        self.record.document = DocumentState::Kept(document);
        self.set_state(&federation.cn.id, CopyState::Good).check = None;
        for copy in &mut self.record.copies {
            if federation.is_cn(&copy.node) || (Some(&copy.node) == source && copy.is_good()) {
                (copy.verified, copy.downloaded, copy.attempted) = (now, now, now);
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
        let now = now.max(self.record.ordered_at + Duration::from_millis(1));
        (self.record.meta.modified, self.record.ordered_at) = (Some(now), now);
    }

    /// Brings the record in line with the federation and with what changed since `before`.
    pub fn conclude(&mut self, before: Option<&Record>) {
        if !self.record.deleted {
            self.hand_over();
            self.follow_nodes();
            self.follow_format();
            self.move_stalled_document();
            self.look_for_last_copies();
            if self.end_stalled_copies() {
                self.planned = false;
            }
        }
        if let Some(before) = before.filter(|_| !self.is_verbatim) {
            self.announce(before);
            self.check_holders_that_cannot_follow();
        }
        let (record, federation) = (&mut self.record, self.federation);
        record.safety = safety(record, federation);
        if record.deleted {
            (record.review_at, record.outlook) = (None, Outlook::Settled);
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

    fn follow_nodes(&mut self) {
        let federation = self.federation;
        let is_removed = |node: &NodeId| {
            !federation.is_cn(node) && !federation.registry.members.contains_key(node)
        };
        let removed: Vec<ObjectCopy> =
            self.record.copies.extract_if(.., |it| is_removed(&it.node)).collect();
        for copy in removed {
            self.note(EventKind::CopyRemoved, Some(&copy.node), "its node is not registered");
        }
        for copy in &mut self.record.copies {
            if copy.state == CopyState::Superseded
                && Some(&copy.node) != self.record.meta.authority.as_ref()
            {
                // The authority has moved, so this node may take a replica like any other.
                let cause = "its node dropped it for a later version".into();
                copy.state =
                    CopyState::Invalidated { cause, found: None, replace_at: Some(federation.now) };
            }
            let suspected = federation.member(&copy.node).is_some_and(|it| it.suspected.is_some());
            let has_second_look = copy.awaits_thorough_check();
            if copy.is_doubted() && !suspected && !has_second_look {
                copy.check_now(CheckReason::Asked, federation.now);
            }
        }
    }

    fn hand_over(&mut self) {
        let heir = successor(&self.record, self.federation);
        if let Some(heir) =
            heir.filter(|it| self.record.copy_on(it).is_some_and(ObjectCopy::is_good))
        {
            self.record.meta.authority = Some(heir.clone());
            self.stamp();
            self.note(
                EventKind::Changed,
                Some(heir),
                "authoritativeMemberNode, handed over in a drain",
            );
        }
    }

    fn follow_format(&mut self) {
        let (record, federation) = (&mut self.record, self.federation);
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
        let (record, now) = (&mut self.record, self.federation.now);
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

    /// A holder that is refused the record cannot follow its notice, and would leave the object open.
    /// A download settles whether it has the right, and then it is told again.
    fn check_holders_that_cannot_follow(&mut self) {
        let record = &self.record;
        if record.deleted || !record.can_be_hashed() {
            return;
        }
        let cannot_follow = |copy: &&ObjectCopy| {
            let is_ordered = copy.awaits_thorough_check();
            copy.notice.is_some() && !is_ordered && must_show_its_bytes(copy, record)
        };
        let holders = record.copies.iter().filter(cannot_follow);
        for node in Vec::from_iter(holders.map(|copy| copy.node.clone())) {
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

/// Calls the planner only if it could have something to do.
fn schedule_review(record: &mut Record, before: Option<&Record>, federation: &Federation) {
    let need = Need::of(record, federation);
    let has_queued =
        record.copies.iter().any(|copy| matches!(copy.state, CopyState::Queued { .. }));
    let is_short = need.shortfall() > 0 || successor_without_copy(record, federation).is_some();
    let owes_preferred = record.outlook == Outlook::WaitsForPreferredNode
        && !preferred_without_copy(record, federation).is_empty();
    if !is_short && !has_queued && !owes_preferred {
        (record.review_at, record.outlook) = (None, Outlook::Settled);
        return;
    }
    // Whatever a placement could depend on.
    let basis = |record: &Record| {
        let copy = |it: &ObjectCopy| {
            let evidence = (it.may_be_source(), it.downloaded, it.failing_since());
            let replace_at = match it.state {
                CopyState::Invalidated { replace_at, .. } => replace_at,
                _ => None,
            };
            (it.node.clone(), it.status(), evidence, it.failures, replace_at)
        };
        record.copies.iter().map(copy).collect::<Vec<_>>()
    };
    let terms_changed = before.is_none_or(|old| {
        old.meta.replication != record.meta.replication || old.meta.format != record.meta.format
    });
    let is_unplanned = !record.outlook.waits_for_a_node() && record.review_at.is_none();
    let copies_changed = before.is_none_or(|old| basis(old) != basis(record));
    let out_of_balance = is_short || owes_preferred || need.counted() > need.wanted;
    if terms_changed || is_unplanned || (copies_changed && out_of_balance) {
        record.review_at =
            Some(record.review_at.map_or(federation.now, |at| at.min(federation.now)));
    }
}
