//! Taking in a record that a node gave us.

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::event::EventKind;
use super::federation::Federation;
use super::intake::Objection;
use super::merge::{self, Regime, completed_from, differences, merge};
use super::problem::Cause;
use super::record::{CopyState, Document, Record};
use crate::types::{NodeId, SystemMetadata, Timestamp};

/// No honest counter gets this high, and one at its limit could never be raised again.
const HIGHEST_SERIAL: u64 = 1 << 62;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Harvested {
    pub node: NodeId,
    pub meta: SystemMetadata,
    /// The date in the listing that led us to it.
    pub listed: Option<Timestamp>,
    /// Its bytes, already checked against `meta`.
    pub document: Option<Document>,
}

/// What is wrong with a document in itself.
pub fn flaw_in(meta: &SystemMetadata) -> Option<&'static str> {
    let own = Some(&meta.pid);
    let flaws = [
        (meta.obsoletes.as_ref() == own, "obsoletes names the object itself"),
        (meta.obsoleted_by.as_ref() == own, "obsoletedBy names the object itself"),
        (meta.series.as_ref() == own, "seriesId is the object's own identifier"),
        (meta.serial_version > HIGHEST_SERIAL, "serialVersion is too large"),
    ];
    flaws.into_iter().find(|(present, _)| *present).map(|(_, flaw)| flaw)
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

pub(super) fn take_in<'a>(
    known: Option<&Record>,
    harvested: Harvested,
    world: &'a Federation,
) -> Result<Draft<'a>, Objection> {
    let Harvested { node, meta, listed, document } = harvested;
    if let Some(flaw) = flaw_in(&meta) {
        return Err(Objection::new(Cause::InvalidRecord, flaw));
    }
    let listed = listed.or(meta.modified);
    let mut draft = match known {
        Some(record) if record.deleted => return Ok(Draft::new(record.clone(), world)),
        Some(record) => {
            let mut draft = Draft::new(record.clone(), world);
            if record.is_authority(&node) {
                draft.update_from_authority(&node, &meta)?;
            } else {
                draft.note_other_holder(&node, &meta)?;
            }
            draft
        }
        None => {
            let mut draft = Draft::new(first_record(meta, &node, world.now), world);
            draft.record.second_hand = !draft.record.is_authority(&node);
            draft.set_state(&node, CopyState::Good);
            draft.note(EventKind::Registered, Some(&node), "");
            draft
        }
    };
    if let Some(document) = document.filter(|_| draft.record.kept_document().is_none()) {
        draft.keep_document(document, Some(&node));
    }
    draft.record.copy_on_mut(&node).into_iter().for_each(|copy| copy.listed = listed);
    Ok(draft)
}

impl Draft<'_> {
    fn update_from_authority(
        &mut self,
        node: &NodeId,
        theirs: &SystemMetadata,
    ) -> Result<(), Objection> {
        let (record, now) = (&self.record, self.world.now);
        let regime = self.world.member(node).map_or(Regime::V2, Regime::of);
        let merged = if record.second_hand {
            same_bytes(record, theirs)?;
            let serial_version = record.meta.serial_version.max(theirs.serial_version);
            let checksum = record.meta.checksum.clone();
            SystemMetadata {
                serial_version,
                checksum,
                ..completed_from(theirs, &record.meta, regime)
            }
        } else {
            // A node that has yet to act on our notice is behind, which is no fault of its own.
            let is_behind = record.copy_on(node).is_some_and(|copy| copy.notice.is_some())
                || theirs.authority.as_ref().is_some_and(|named| named != node);
            match merge(record, theirs, regime, now) {
                Err(objection) if objection.cause == Cause::OlderRecord && is_behind => {
                    record.meta.clone()
                }
                other => other?,
            }
        };
        let changed = differences(&record.meta, &merged);
        if merged.modified != record.meta.modified {
            self.record.ordered_at = merged.modified.map_or(now, |date| date.min(now));
        }
        (self.record.meta, self.record.second_hand) = (merged, false);
        self.origin = (regime != Regime::V1).then(|| node.clone());
        if !changed.is_empty() {
            self.note(EventKind::Changed, Some(node), &merge::listed(&changed));
        }
        if self.record.copy_on(node).is_none() {
            self.claim(node, "found in its listing");
        }
        Ok(())
    }

    /// Another node's record never overrides ours. It only shows that a copy may be there.
    fn note_other_holder(
        &mut self,
        node: &NodeId,
        theirs: &SystemMetadata,
    ) -> Result<(), Objection> {
        same_bytes(&self.record, theirs)?;
        self.claim(node, "found in its listing");
        Ok(())
    }
}

/// Checksums in different algorithms are left to the verification that follows.
pub(super) fn same_bytes(record: &Record, theirs: &SystemMetadata) -> Result<(), Objection> {
    let ours = &record.meta;
    let comparable = ours.checksum.algorithm == theirs.checksum.algorithm;
    if ours.size == theirs.size && (!comparable || ours.checksum == theirs.checksum) {
        return Ok(());
    }
    // This goes to the node, which may have no right to read our record.
    let detail = format!(
        "the identifier is registered for other bytes than {} with {}",
        theirs.size, theirs.checksum
    );
    Err(Objection::new(Cause::Conflict, detail))
}
