//! Records and nodes taken over from another Coordinating Node.

use super::update::RecordUpdate;
use crate::model::event::EventKind;
use crate::model::fetch::Objection;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, Document, DocumentState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::rules::federation::Federation;
use crate::rules::harvest::ingest::{flaw_in, same_bytes};
use crate::types::{Node, Replica, ReplicaStatus, SystemMetadata, Timestamp};

/// The other node approved it, so we do. It is not called until an operator resumes it.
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

/// The other node's word is no verification, so each copy is due for audit.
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
    let (ever_asked, awaited) =
        (status != ReplicaStatus::Queued, status == ReplicaStatus::Requested);
    ObjectCopy { ever_asked, awaited, ..ObjectCopy::new(node, state, verified) }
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
    let mut replicas = std::mem::take(&mut meta.replicas);
    let own = Replica {
        node: federation.cn.id.clone(),
        status: ReplicaStatus::Completed,
        verified: meta.modified.unwrap_or_default(),
    };
    replicas.push(own);
    let mut copies: Vec<ObjectCopy> = Vec::new();
    for replica in replicas {
        let is_held = if federation.is_cn(&replica.node) {
            document.is_some()
        } else {
            federation.member(&replica.node).is_some()
        };
        if is_held && copies.iter().all(|copy| copy.node != replica.node) {
            let listed = meta.modified.filter(|_| meta.authority.as_ref() == Some(&replica.node));
            copies.push(ObjectCopy { listed, ..imported_copy(replica, known, federation.now) });
        }
    }
    // Those that we have made since, of which the source knows nothing.
    let is_unlisted = |ours: &&ObjectCopy| copies.iter().all(|copy| copy.node != ours.node);
    let made_here = known
        .into_iter()
        .flat_map(|it| &it.copies)
        .filter(|it| it.verified.is_some())
        .filter(is_unlisted);
    let made_here: Vec<ObjectCopy> = made_here.cloned().collect();
    copies.extend(made_here);
    let fresh = Record::new(meta, federation.now);
    let mut record = match known {
        Some(ours) if ours.meta == fresh.meta => Record { copies, ..ours.clone() },
        Some(ours) => {
            Record { copies, meta: fresh.meta, ordered_at: fresh.ordered_at, ..ours.clone() }
        }
        None => Record { copies, ..fresh },
    };
    record.document = document.map_or(record.document, DocumentState::Kept);
    let mut update = RecordUpdate::new(record, federation);
    update.is_verbatim = true;
    if known != Some(&update.record) {
        update.note(
            if known.is_some() { EventKind::Changed } else { EventKind::Registered },
            None,
            "imported",
        );
    }
    Ok(update)
}
