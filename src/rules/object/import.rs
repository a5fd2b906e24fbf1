//! This module takes over records and nodes from another Coordinating Node.
//!
//! An import may be repeated. It then keeps what we have found out ourselves in the meantime: copies that
//! we have checked, records whose version here is higher, and nodes that an operator has resumed.

use super::update::RecordUpdate;
use crate::model::event::EventKind;
use crate::model::fetch::Objection;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, Document, DocumentState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::rules::federation::Federation;
use crate::rules::harvest::ingest::{flaw_in, same_bytes};
use crate::types::{Node, Replica, ReplicaStatus, SystemMetadata, Timestamp};

/// The other Coordinating Node approved the node, so we do too. But the node is paused, so that it is
/// not called until an operator resumes it.
pub fn imported_member(node: Node, known: Option<&Member>, now: Timestamp) -> Member {
    match known {
        Some(member) if member.is_approved() && !member.paused => member.clone(),
        Some(member) if member.is_approved() => Member { node, ..member.clone() },
        _ => Member {
            approved: Some(now),
            paused: true,
            unreconciled: Some(now),
            ..Member::new(node, now)
        },
    }
}

/// The other Coordinating Node's word is no verification, so the copy is due for an audit. If we have
/// checked the copy ourselves, our own entry stands.
fn imported_copy(replica: Replica, known: Option<&Record>, now: Timestamp) -> ObjectCopy {
    let Replica { node, status, verified } = replica;
    if let Some(ours) =
        known.and_then(|record| record.copy_on(&node)).filter(|copy| copy.attempted.is_some())
    {
        return ours.clone();
    }
    let cause = format!("{status} at the former Coordinating Node");
    let state = match status {
        ReplicaStatus::Completed => CopyState::Good,
        ReplicaStatus::Invalidated => {
            CopyState::Invalidated { cause, found: None, replace_at: Some(verified.min(now)) }
        }
        _ => CopyState::Failed { cause, retry_at: Some(verified.min(now)) },
    };
    ObjectCopy {
        ever_asked: status != ReplicaStatus::Queued,
        awaited: status == ReplicaStatus::Requested,
        ..ObjectCopy::new(node, state, verified)
    }
}

/// The copies for an imported replica list, without those on nodes that we do not know. `own` is the
/// document that we keep ourselves, if any.
fn imported_copies(
    mut replicas: Vec<Replica>,
    meta: &SystemMetadata,
    own: Option<Document>,
    known: Option<&Record>,
    federation: &Federation,
) -> Vec<ObjectCopy> {
    replicas.push(Replica {
        node: federation.cn.id.clone(),
        status: ReplicaStatus::Completed,
        verified: meta.modified.unwrap_or_default(),
    });
    let mut copies: Vec<ObjectCopy> = Vec::new();
    for replica in replicas {
        let is_held = if federation.is_cn(&replica.node) {
            own.is_some()
        } else {
            federation.member(&replica.node).is_some()
        };
        if is_held && copies.iter().all(|copy| copy.node != replica.node) {
            let is_original = meta.authority.as_ref() == Some(&replica.node);
            let listed = if is_original { meta.modified } else { None };
            copies.push(ObjectCopy { listed, ..imported_copy(replica, known, federation.now) });
        }
    }
    // The other Coordinating Node knows nothing of the copies that we have made since.
    if let Some(known) = known {
        for ours in &known.copies {
            if ours.verified.is_some() && copies.iter().all(|copy| copy.node != ours.node) {
                copies.push(ours.clone());
            }
        }
    }
    copies
}

/// `meta` already names us where it named the other Coordinating Node.
pub fn import<'a>(
    known: Option<&Record>,
    mut meta: SystemMetadata,
    document: Option<Document>,
    federation: &'a Federation,
) -> Result<RecordUpdate<'a>, Objection> {
    if let Some(flaw) = flaw_in(&meta) {
        return Err(Objection::new(Cause::InvalidRecord, flaw));
    }
    if let Some(ours) = known {
        same_bytes(ours, &meta)?;
        if ours.deleted || ours.meta.serial_version > meta.serial_version {
            return Ok(RecordUpdate::new(ours.clone(), federation));
        }
    }
    let document = known.and_then(Record::kept_document).or(document);
    let replicas = std::mem::take(&mut meta.replicas);
    let copies = imported_copies(replicas, &meta, document, known, federation);
    let fresh = Record::new(meta, federation.now);
    let mut record = match known {
        Some(ours) if ours.meta == fresh.meta => Record { copies, ..ours.clone() },
        Some(ours) => {
            Record { copies, meta: fresh.meta, ordered_at: fresh.ordered_at, ..ours.clone() }
        }
        None => Record { copies, ..fresh },
    };
    if let Some(document) = document {
        record.document = DocumentState::Kept(document);
    }
    let mut update = RecordUpdate::new(record, federation);
    update.is_verbatim = true;
    if known != Some(&update.record) {
        let kind = if known.is_some() { EventKind::Changed } else { EventKind::Registered };
        update.note(kind, None, "imported");
    }
    Ok(update)
}
