//! Records and nodes taken over from another Coordinating Node, and what resuming work would set off.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::event::EventKind;
use super::federation::Federation;
use super::intake::Objection;
use super::need::{Basis, Need};
use super::placement::plan;
use super::problem::Cause;
use super::record::{CopyState, Document, DocumentState, ObjectCopy, Record};
use super::registry::Member;
use super::take_in::{flaw_in, same_bytes};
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
pub(super) fn import<'a>(
    known: Option<&Record>,
    mut meta: SystemMetadata,
    document: Option<Document>,
    world: &'a Federation,
) -> Result<Draft<'a>, Objection> {
    if let Some(flaw) = flaw_in(&meta) {
        return Err(Objection::new(Cause::InvalidRecord, flaw));
    }
    if let Some(ours) = known {
        same_bytes(ours, &meta)?;
        if ours.deleted || ours.meta.serial_version > meta.serial_version {
            return Ok(Draft::new(ours.clone(), world));
        }
    }
    let document = known.and_then(Record::kept_document).or(document);
    let mut replicas = std::mem::take(&mut meta.replicas);
    let own = Replica {
        node: world.cn.id.clone(),
        status: ReplicaStatus::Completed,
        verified: meta.modified.unwrap_or_default(),
    };
    replicas.push(own);
    let mut copies: Vec<ObjectCopy> = Vec::new();
    for replica in replicas {
        let is_held = if world.is_cn(&replica.node) {
            document.is_some()
        } else {
            world.member(&replica.node).is_some()
        };
        if is_held && copies.iter().all(|copy| copy.node != replica.node) {
            let listed = meta.modified.filter(|_| meta.authority.as_ref() == Some(&replica.node));
            copies.push(ObjectCopy { listed, ..imported_copy(replica, known, world.now) });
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
    let fresh = Record::new(meta, world.now);
    let mut record = match known {
        Some(ours) if ours.meta == fresh.meta => Record { copies, ..ours.clone() },
        Some(ours) => {
            Record { copies, meta: fresh.meta, ordered_at: fresh.ordered_at, ..ours.clone() }
        }
        None => Record { copies, ..fresh },
    };
    record.document = document.map_or(record.document, DocumentState::Kept);
    let mut draft = Draft::new(record, world);
    draft.is_verbatim = true;
    if known != Some(&draft.record) {
        draft.note(
            if known.is_some() { EventKind::Changed } else { EventKind::Registered },
            None,
            "imported",
        );
    }
    Ok(draft)
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Forecast {
    pub paused_nodes: usize,
    pub new_copies: u64,
    pub new_bytes: u64,
    /// Those of `new_copies` for objects without a policy.
    pub by_default_policy: u64,
    /// Objects that would stay short of copies.
    pub unplaceable: u64,
    pub audits: u64,
    pub audit_bytes: u64,
}

pub struct Forecaster {
    world: Federation,
    pub forecast: Forecast,
}

impl Forecaster {
    pub fn new(mut world: Federation) -> Self {
        let paused =
            Arc::make_mut(&mut world.registry).members.values_mut().filter(|member| member.paused);
        let paused_nodes = paused.map(|member| Arc::make_mut(member).paused = false).count();
        Self { world, forecast: Forecast { paused_nodes, ..Forecast::default() } }
    }

    pub fn consider(&mut self, record: &Record) {
        let (placement, size, sum) =
            (plan(record, &self.world).placement, record.meta.size, &mut self.forecast);
        let is_unchecked = |copy: &&ObjectCopy| {
            copy.is_on_node() && copy.attempted.is_none() && !self.world.is_cn(&copy.node)
        };
        let (copies, audits) = (
            placement.queue.len() as u64,
            record.copies.iter().filter(is_unchecked).count() as u64,
        );
        let has_no_policy = matches!(
            Need::of(record, &self.world).basis,
            Basis::DefaultPolicy | Basis::TooLargeForDefault
        );
        sum.new_copies += copies;
        sum.new_bytes = sum.new_bytes.saturating_add(size.saturating_mul(copies));
        sum.by_default_policy += if has_no_policy { copies } else { 0 };
        sum.unplaceable += u64::from(placement.waiting);
        sum.audits += audits;
        sum.audit_bytes = sum.audit_bytes.saturating_add(size.saturating_mul(audits));
        placement.reserve_in(&mut self.world, size);
    }
}
