//! This module makes the changes that callers ask for through the DataONE API, and checks their rights.

use super::update::RecordUpdate;
use crate::model::caller::Caller;
use crate::model::change::Edit;
use crate::model::event::EventKind;
use crate::model::record::{CopyState, Document, DocumentState};
use crate::model::retry::Retry;
use crate::rules::federation::Federation;
use crate::rules::harvest::ingest::{first_record, flaw_in};
use crate::rules::harvest::merge::{
    Field, Regime, completed_from, differences, forbidden_changes, listed,
};
use crate::types::ErrorKind::{
    InvalidRequest, InvalidSystemMetadata, NotAuthorized, NotFound, VersionMismatch,
};
use crate::types::{
    ApiError, NodeId, Permission, Pid, ReplicaStatus, ReplicationPolicy, Subject, SystemMetadata,
};

/// A record is sent to every holder and read at every call, so a caller must not bloat it.
const MAX_NAMES_IN_A_POLICY: usize = 1000;

impl Edit {
    /// What is wrong with the edit in itself, whatever the record says.
    fn flaw(&self) -> Option<String> {
        let is_odd = |subject: &Subject| subject.as_str().contains(char::is_control);
        let too_many = |names: usize, of: &str| {
            (names > MAX_NAMES_IN_A_POLICY)
                .then(|| format!("the policy names more than {MAX_NAMES_IN_A_POLICY} {of}"))
        };
        match self {
            Self::RightsHolder(subject) if is_odd(subject) => {
                Some("userId: has a control character".into())
            }
            Self::AccessPolicy(policy) if policy.grants().any(|(subject, _)| is_odd(subject)) => {
                Some("<subject>: has a control character".into())
            }
            Self::AccessPolicy(policy) => too_many(policy.grants().count(), "subjects"),
            Self::ReplicationPolicy(ReplicationPolicy { number_replicas: Some(..0), .. }) => {
                Some("numberReplicas: is below zero".into())
            }
            Self::ReplicationPolicy(policy) => {
                too_many(policy.preferred.len() + policy.blocked.len(), "nodes")
            }
            _ => None,
        }
    }
}

/// The fields that every record has once it is registered, and that `new` lacks.
fn removed_fields(old: &SystemMetadata, new: &SystemMetadata) -> Vec<Field> {
    let fields = [
        (Field::Submitter, old.submitter.is_some() && new.submitter.is_none()),
        (Field::Uploaded, old.uploaded.is_some() && new.uploaded.is_none()),
        (Field::Origin, old.origin.is_some() && new.origin.is_none()),
        (Field::Authority, old.authority.is_some() && new.authority.is_none()),
    ];
    fields.into_iter().filter(|(_, is_removed)| *is_removed).map(|(field, _)| field).collect()
}

impl RecordUpdate<'_> {
    /// Makes an edit. `serial` is the `serialVersion` that the caller expects, if the call names one.
    pub fn edit(
        &mut self,
        edit: Edit,
        caller: &Caller,
        serial: Option<u64>,
    ) -> Result<(), ApiError> {
        self.authorize(&edit, caller)?;
        let current = self.record.meta.serial_version;
        if let Some(given) = serial.filter(|given| *given != current) {
            return Err(
                VersionMismatch.because(format_args!("serialVersion is {current}, not {given}"))
            );
        }
        if let Some(flaw) = edit.flaw() {
            return Err(InvalidRequest.because(flaw));
        }
        self.subject.clone_from(&caller.subject);
        let meta = &mut self.record.meta;
        let field = match edit {
            Edit::AccessPolicy(policy) => {
                meta.access = policy;
                Field::Access
            }
            Edit::ReplicationPolicy(policy) => {
                meta.replication = Some(policy);
                Field::Replication
            }
            Edit::RightsHolder(subject) => {
                meta.rights_holder = subject;
                Field::RightsHolder
            }
            Edit::ObsoletedBy { successor, gone } => {
                let is_binding = |link: &Pid| *link != successor && !gone.contains(link);
                if successor == meta.pid || meta.obsoleted_by.as_ref().is_some_and(is_binding) {
                    return Err(
                        InvalidRequest.because("obsoletedBy is set once, to another object")
                    );
                }
                meta.obsoleted_by = Some(successor);
                Field::ObsoletedBy
            }
            Edit::Archive if meta.archived => return Ok(()),
            Edit::Archive => {
                meta.archived = true;
                Field::Archived
            }
            Edit::Report { node, status, failure } => {
                return self.reported(&node, status, &failure);
            }
            Edit::Replace { meta, gone } => return self.replace(&meta, &gone),
            Edit::PutReplica { node, status } => return self.put_replica(&node, status),
            Edit::RemoveReplica(node) => return self.remove_replica(&node),
            Edit::Delete => return self.delete(),
        };
        // Even a change to the same value counts, so that of two callers with one version one wins.
        meta.serial_version = current.saturating_add(1);
        self.stamp();
        self.note(EventKind::Changed, None, field.as_str());
        Ok(())
    }

    fn authorize(&self, edit: &Edit, caller: &Caller) -> Result<(), ApiError> {
        let record = &self.record;
        let federation = self.federation;
        let needed = match edit {
            Edit::Report { node, .. } => {
                let is_own = federation.member(node).is_some_and(|member| caller.is_node(member));
                if is_own || caller.is_admin {
                    return Ok(());
                }
                return Err(caller.refusal(format_args!("may not report for {node}")));
            }
            Edit::Replace { .. }
            | Edit::PutReplica { .. }
            | Edit::RemoveReplica(_)
            | Edit::Delete => {
                return caller.require_admin();
            }
            Edit::ObsoletedBy { .. } => Permission::Write,
            _ => Permission::Change,
        };
        caller.require(needed, record, &federation.registry)?;
        match record.meta.authority.as_ref().and_then(|id| federation.member(id)) {
            Some(owner) if Regime::of(owner) == Regime::V2 => Err(NotAuthorized.because(format!(
                "{} speaks v2 and owns this record: call updateSystemMetadata there",
                owner.node.id
            ))),
            _ => Ok(()),
        }
    }

    /// A Coordinating Node's `updateSystemMetadata`, which alone may move the authority.
    fn replace(&mut self, new: &SystemMetadata, gone: &[Pid]) -> Result<(), ApiError> {
        let old = &self.record.meta;
        let removed = removed_fields(old, new);
        if !removed.is_empty() {
            let flaw = format_args!("{} may not be removed", listed(&removed));
            return Err(InvalidRequest.because(flaw));
        }
        let new = SystemMetadata {
            serial_version: old.serial_version,
            ..completed_from(new, old, Regime::V2)
        };
        let mut forbidden = forbidden_changes(old, &new, gone);
        forbidden.retain(|field| *field != Field::Authority);
        if !forbidden.is_empty() {
            return Err(
                InvalidRequest.because(format_args!("{} may not change", listed(&forbidden)))
            );
        }
        if let Some(flaw) = flaw_in(&new) {
            return Err(InvalidSystemMetadata.because(flaw));
        }
        if new.authority != old.authority
            && let Some(stranger) = &new.authority
            && self.federation.member(stranger).is_none()
        {
            return Err(
                InvalidSystemMetadata.because(format_args!("{stranger} is not an approved node"))
            );
        }
        let changed = differences(old, &new);
        if !changed.is_empty() {
            self.record.meta = new;
            self.stamp();
            self.note(EventKind::Changed, None, &listed(&changed));
        }
        Ok(())
    }

    /// `updateReplicationMetadata`. Even a Coordinating Node's word does not make a copy good.
    fn put_replica(&mut self, node: &NodeId, status: ReplicaStatus) -> Result<(), ApiError> {
        if self.federation.member(node).is_none() {
            return Err(InvalidRequest.because(format_args!("{node} is not an approved node")));
        }
        if status != ReplicaStatus::Completed {
            return self.reported(node, status, "set by a Coordinating Node");
        }
        self.claim(node, "set by a Coordinating Node");
        Ok(())
    }

    fn remove_replica(&mut self, node: &NodeId) -> Result<(), ApiError> {
        if self.federation.is_cn(node) {
            return Err(InvalidRequest
                .because("the Coordinating Node's own copy goes only with the object"));
        }
        if self.record.copies.extract_if(.., |copy| copy.node == *node).count() == 0 {
            return Err(NotFound.because(format_args!("{node} is not in the replica list")));
        }
        self.note(EventKind::CopyRemoved, Some(node), "removed from the list; its bytes stay");
        Ok(())
    }

    /// Turns the record into a tombstone, and orders the deletion of every copy that a node may have.
    fn delete(&mut self) -> Result<(), ApiError> {
        let federation = self.federation;
        let record = &mut self.record;
        record
            .copies
            .retain(|copy| !federation.is_cn(&copy.node) && (copy.ever_asked || copy.is_on_node()));
        for copy in &mut record.copies {
            // A copy on its way is deleted once it has had the time to arrive.
            let due = match copy.state {
                CopyState::Requested { deadline, .. } => deadline,
                _ => federation.now,
            };
            copy.state = CopyState::Deleting(Retry::at(due));
            copy.check = None;
            copy.awaited = false;
        }
        record.deleted = true;
        record.document = DocumentState::NotKept;
        self.note(EventKind::Deleted, None, "");
        Ok(())
    }
}

/// `create` and `registerSystemMetadata`: a record from a Coordinating Node, not from a harvest.
pub fn register<'a>(
    meta: SystemMetadata,
    document: Option<Document>,
    caller: &Caller,
    federation: &'a Federation,
) -> Result<RecordUpdate<'a>, ApiError> {
    caller.require_admin()?;
    if let Some(flaw) = flaw_in(&meta) {
        return Err(InvalidSystemMetadata.because(flaw));
    }
    let completed = meta.replicas.iter().filter(|it| it.status == ReplicaStatus::Completed);
    let holders: Vec<NodeId> =
        meta.authority.iter().chain(completed.map(|it| &it.node)).cloned().collect();
    let mut update =
        RecordUpdate::new(first_record(meta, &federation.cn.id, federation.now), federation);
    update.subject.clone_from(&caller.subject);
    update.note(EventKind::Registered, None, "");
    for holder in holders.iter().filter(|holder| federation.member(holder).is_some()) {
        update.claim(holder, "named in the registered record");
    }
    if let Some(document) = document {
        update.keep_document(document, None);
    }
    Ok(update)
}
