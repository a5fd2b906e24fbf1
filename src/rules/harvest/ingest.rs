//! This module decides what a record that a node gave us means for our own record of the object.
//!
//! An unknown object is registered. For a known object, a record from its authority is merged into
//! ours, while a record from any other node only shows that the node may have a copy.

use super::fetch_state::is_as_listed;
use super::merge::{self, Field, Merged, Regime, completed_from, differences, merge};
use super::narrowing::narrowed;
use crate::model::change::Harvested;
use crate::model::event::EventKind;
use crate::model::fetch::Objection;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::rules::federation::Federation;
use crate::rules::object::update::RecordUpdate;
use crate::types::{AccessPolicy, NodeId, Pid, SystemMetadata, Timestamp};

/// No honest `serialVersion` gets this high, and one at the limit of its type could never be raised.
const MAX_SERIAL: u64 = 1 << 62;

/// What is wrong with system metadata in itself, if anything.
pub fn flaw_in(meta: &SystemMetadata) -> Option<&'static str> {
    let own = Some(&meta.pid);
    if meta.obsoletes.as_ref() == own {
        Some("obsoletes names the object itself")
    } else if meta.obsoleted_by.as_ref() == own {
        Some("obsoletedBy names the object itself")
    } else if meta.series.as_ref() == own {
        Some("seriesId is the object's own identifier")
    } else if meta.serial_version > MAX_SERIAL {
        Some("serialVersion is too large")
    } else {
        None
    }
}

/// Their record with ours standing in for each part that `flaw_in` objects to.
fn without_flaws(mut theirs: SystemMetadata, ours: &SystemMetadata) -> SystemMetadata {
    let links = [
        (&mut theirs.obsoletes, &ours.obsoletes),
        (&mut theirs.obsoleted_by, &ours.obsoleted_by),
        (&mut theirs.series, &ours.series),
    ];
    for (link, our_link) in links {
        if link.as_ref() == Some(&ours.pid) {
            link.clone_from(our_link);
        }
    }
    if theirs.serial_version > MAX_SERIAL {
        theirs.serial_version = ours.serial_version;
    }
    theirs
}

/// A new record, with what the schema leaves optional and Member Nodes depend on filled in.
pub fn first_record(mut meta: SystemMetadata, from: &NodeId, now: Timestamp) -> Record {
    let authority = meta.authority.get_or_insert_with(|| from.clone()).clone();
    meta.origin.get_or_insert(authority);
    meta.submitter.get_or_insert_with(|| meta.rights_holder.clone());
    let modified = *meta.modified.get_or_insert(meta.uploaded.unwrap_or(now));
    meta.uploaded.get_or_insert(modified);
    meta.serial_version = meta.serial_version.max(1);
    Record::new(meta, now)
}

/// Fails if nothing can be taken from the record. A record that is refused only in part gives an update
/// whose `objection` is set.
pub fn ingest<'a>(
    known: Option<&Record>,
    harvested: Harvested,
    federation: &'a Federation,
) -> Result<RecordUpdate<'a>, Objection> {
    let Harvested { node, meta, listed, document, gone } = harvested;
    let flaw = flaw_in(&meta).map(|flaw| Objection::new(Cause::InvalidRecord, flaw));
    let is_replay = known.is_some_and(|record| may_be_replay(record, &node, &meta, listed));
    let listed = listed.or(meta.modified);
    let mut update = match (known, flaw) {
        (Some(record), _) if record.deleted => {
            return Ok(RecordUpdate::new(record.clone(), federation));
        }
        (Some(record), None) if is_replay => {
            let mut update = RecordUpdate::new(record.clone(), federation);
            update.narrow(&node, &meta.access);
            return Ok(update);
        }
        // A flaw in the authority's record must not hide its other changes, such as a new restriction.
        (Some(record), flaw) if record.is_authority(&node) => {
            let mut update = RecordUpdate::new(record.clone(), federation);
            update.update_from_authority(&node, &without_flaws(meta, &record.meta), &gone);
            update.objection = flaw.or(update.objection);
            update
        }
        (_, Some(flaw)) => return Err(flaw),
        (Some(record), None) => {
            let mut update = RecordUpdate::new(record.clone(), federation);
            update.note_other_holder(&node, &meta)?;
            update
        }
        (None, None) => {
            let mut update =
                RecordUpdate::new(first_record(meta, &node, federation.now), federation);
            update.record.second_hand = !update.record.is_authority(&node);
            update.set_state(&node, CopyState::Good);
            update.note(EventKind::Registered, Some(&node), "");
            update
        }
    };
    if let Some(document) = document
        && update.record.kept_document().is_none()
    {
        update.keep_document(document, Some(&node));
    }
    // A record that was refused in part is still news, so that it is read again.
    if let Some(copy) = update.record.copy_on_mut(&node)
        && update.objection.is_none()
    {
        copy.listed = listed;
    }
    Ok(update)
}

impl RecordUpdate<'_> {
    fn update_from_authority(&mut self, node: &NodeId, theirs: &SystemMetadata, gone: &[Pid]) {
        let regime = self.federation.member(node).map_or(Regime::V2, Regime::of);
        let merged = if self.record.second_hand {
            replace_second_hand(&self.record, theirs, regime)
        } else {
            merge(&self.record, theirs, regime, gone, self.federation.now)
        };
        let is_older = merged.objection.as_ref().is_some_and(|it| it.cause == Cause::OlderRecord);
        let is_excused = is_older && is_behind_our_notice(&self.record, node, theirs);
        if !is_excused {
            self.take_merged(node, merged);
        }
        // A v1 node follows our record, so it is sent a notice even of a change that it made.
        self.origin = (regime != Regime::V1).then(|| node.clone());
        // A node whose record is for other bytes has no copy of this object.
        if !theirs.has_content_of(&self.record.meta) && self.objection.is_some() {
            return;
        }
        self.record.second_hand = false;
        if self.record.copy_on(node).is_none_or(ObjectCopy::is_given_up) {
            self.claim(node, "found in its listing");
        }
    }

    fn take_merged(&mut self, node: &NodeId, Merged { meta, objection }: Merged) {
        let now = self.federation.now;
        let has_new_date = meta.modified != self.record.meta.modified;
        if has_new_date {
            self.record.ordered_at = meta.modified.map_or(now, |date| date.min(now));
        }
        let is_narrowed =
            objection.is_some() && !has_new_date && meta.access != self.record.meta.access;
        self.take_from_authority(node, meta);
        if is_narrowed {
            self.forget_listing(node);
        }
        self.objection = objection;
    }

    /// Stores `meta` and notes which fields it changes. Returns whether it changes any.
    fn take_from_authority(&mut self, node: &NodeId, meta: SystemMetadata) -> bool {
        let changed = differences(&self.record.meta, &meta);
        self.record.meta = meta;
        if !changed.is_empty() {
            self.note(EventKind::Changed, Some(node), &merge::listed(&changed));
        }
        !changed.is_empty()
    }

    /// Takes from an access policy only what restricts the object. This is for a record of the
    /// authority's that cannot be read, or trusted, as a whole.
    pub fn narrow(&mut self, node: &NodeId, access: &AccessPolicy) {
        let owns_access =
            self.federation.member(node).is_some_and(|it| Regime::of(it) != Regime::V1);
        if !self.record.is_authority(node) || !owns_access || self.record.deleted {
            return;
        }
        let ours = &self.record.meta;
        let is_changed =
            self.take_from_authority(node, narrowed(ours, access, &ours.rights_holder));
        if is_changed {
            self.forget_listing(node);
        }
        self.origin = Some(node.clone());
    }

    /// Makes the node's next entry for the object count as news. After narrowing, our record is not the
    /// node's record of any date.
    fn forget_listing(&mut self, node: &NodeId) {
        if let Some(copy) = self.record.copy_on_mut(node) {
            copy.listed = None;
        }
    }

    /// Sets `obsoletedBy` for a version that its node has dropped. Only the next version's record could
    /// tell us of that link.
    pub fn link_to_successor(&mut self, next: Pid) {
        if self.record.meta.obsoleted_by.is_none() && !self.record.deleted {
            self.record.meta.obsoleted_by = Some(next);
            self.stamp();
            self.note(EventKind::Changed, None, "obsoletedBy, from the record of the next version");
        }
    }

    /// Another node's record never overrides ours. It only shows that a copy may be there.
    fn note_other_holder(
        &mut self,
        node: &NodeId,
        theirs: &SystemMetadata,
    ) -> Result<(), Objection> {
        same_bytes(&self.record, theirs)?;
        let last_seen = self.record.copy_on(node).and_then(|copy| copy.listed);
        let is_change_at_former_authority = has_handed_over(node, &self.record, self.federation)
            && theirs.authority.as_ref() == Some(node)
            && theirs.modified != last_seen;
        // The exception is a restriction that the owner made on a node that does not know of its
        // handover.
        if is_change_at_former_authority {
            let meta = narrowed(&self.record.meta, &theirs.access, &theirs.rights_holder);
            if self.take_from_authority(node, meta) {
                self.stamp();
            }
        }
        self.claim(node, "found in its listing");
        Ok(())
    }
}

/// Whether their record may be a stale one that would undo a narrowing. Narrowing keeps our record's
/// date, so a cache that serves the old record of that date would seem to be current. Only an entry in
/// the node's listing can show that it really is.
fn may_be_replay(
    record: &Record,
    node: &NodeId,
    theirs: &SystemMetadata,
    listed: Option<Timestamp>,
) -> bool {
    let Some(copy) = record.copy_on(node) else { return false };
    let was_listed_before = copy.listed.is_some_and(|date| is_as_listed(theirs.modified, date));
    record.is_authority(node)
        && !was_listed_before
        && listed.is_none()
        && theirs.modified == record.meta.modified
        && differences(&record.meta, theirs).contains(&Field::Access)
}

/// Whether this v2 node has passed the object's authority to its successor in a drain. Until the node
/// hears of that, the object's owner may still restrict access there.
pub fn has_handed_over(node: &NodeId, record: &Record, federation: &Federation) -> bool {
    let member = federation.member(node).filter(|member| Regime::of(member) == Regime::V2);
    let successor = member.and_then(|member| member.drain.as_ref()?.successor.as_ref());
    record.meta.origin.as_ref() == Some(node)
        && successor.is_some_and(|successor| record.is_authority(successor))
}

/// Whether their record is older than ours only because the node has yet to act on our notice, which is
/// no fault of the node's.
fn is_behind_our_notice(record: &Record, node: &NodeId, theirs: &SystemMetadata) -> bool {
    // A record of another date than the one that we last ingested is a change of the node's own.
    let is_as_last_seen =
        |copy: &ObjectCopy| copy.listed.is_some_and(|date| is_as_listed(theirs.modified, date));
    let awaits_notice = |copy: &ObjectCopy| copy.notice.is_some() && is_as_last_seen(copy);
    // A successor has the record of a replica until it hears that it is the authority.
    let is_unaware_successor = theirs.authority.as_ref().is_some_and(|named| named != node)
        && record.meta.origin.as_ref() != Some(node);
    record.copy_on(node).is_some_and(awaits_notice) || is_unaware_successor
}

/// The authority's own record replaces the one that a holder gave us, if it is for the same bytes.
fn replace_second_hand(record: &Record, theirs: &SystemMetadata, regime: Regime) -> Merged {
    let ours = &record.meta;
    if let Err(conflict) = same_bytes(record, theirs) {
        let meta = narrowed(ours, &theirs.access, &theirs.rights_holder);
        return Merged { meta, objection: Some(conflict) };
    }
    let meta = SystemMetadata {
        serial_version: ours.serial_version.max(theirs.serial_version),
        checksum: ours.checksum.clone(),
        ..completed_from(theirs, ours, regime)
    };
    Merged { meta, objection: None }
}

/// Fails if their record is for other bytes than ours.
pub fn same_bytes(record: &Record, theirs: &SystemMetadata) -> Result<(), Objection> {
    if record.may_have_bytes(theirs.size, &theirs.checksum) {
        return Ok(());
    }
    Err(conflict_with(theirs))
}

/// The objection names only their size and checksum, because it is sent to the node, which may have no
/// right to read our record.
pub fn conflict_with(theirs: &SystemMetadata) -> Objection {
    let detail = format!(
        "the identifier is registered for other bytes than {} with {}",
        theirs.size, theirs.checksum
    );
    Objection::new(Cause::Conflict, detail)
}
