//! This is MNStorage. Any caller with a certificate may create objects. After a create, an update
//! or an archive, the node asks the Coordinating Node to synchronize the object.

use std::sync::Arc;

use bytes::Bytes;

use super::SandboxNode;
use super::objects::{BytesFolder, Content, LocalObject};
use super::service::{MnAnswer, MnRequest, failure, on_disk};
use crate::client::Digest;
use crate::http::respond;
use crate::rules::harvest::merge::{Regime, completed_from, forbidden_changes};
use crate::types::ErrorKind::{IdentifierNotUnique, InvalidRequest, InvalidSystemMetadata};
use crate::types::{ApiError, Permission, Pid, SystemMetadata, Timestamp};

/// Whether the bytes have the record's size and checksum. An unknown algorithm never matches.
fn matches_record(bytes: &[u8], meta: &SystemMetadata) -> bool {
    let Some(mut digest) = Digest::for_object(meta) else { return false };
    if !digest.update(bytes) {
        return false;
    }
    let (checksum, is_right_size) = digest.finish();
    checksum == meta.checksum && is_right_size
}

impl SandboxNode {
    pub(super) fn generate_identifier(&self, call: &MnRequest) -> MnAnswer {
        let pid: Pid = uuid::Uuid::new_v4().urn().to_string().parse().map_err(failure)?;
        Ok(respond::xml(&pid, call.version))
    }

    /// Writes an object's bytes and its record, as they are given.
    pub(super) async fn store(
        self: &Arc<Self>,
        meta: SystemMetadata,
        bytes: Bytes,
    ) -> Result<(), ApiError> {
        let member = self.clone();
        let path = self.objects.path_for(&meta.pid, BytesFolder::Objects);
        on_disk(move || {
            std::fs::write(&path, bytes)?;
            member.objects.put(LocalObject { meta, content: Content::File(path.into()) })
        })
        .await
    }

    /// Changes a record, gives it a new date and version, and tells the Coordinating Node.
    async fn amend(
        self: &Arc<Self>,
        pid: &Pid,
        change: impl FnOnce(&mut SystemMetadata) + Send + 'static,
    ) -> Result<(), ApiError> {
        let member = self.clone();
        let owned_pid = pid.clone();
        let change_and_stamp = |meta: &mut SystemMetadata| {
            change(meta);
            meta.modified = Some(Timestamp::now());
            meta.serial_version = meta.serial_version.saturating_add(1);
        };
        on_disk(move || member.objects.change(&owned_pid, change_and_stamp)).await?;
        self.announce(pid).await;
        Ok(())
    }

    /// Serves both `create` and `update`, which names the object to obsolete in its path.
    pub(super) async fn create(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        let Some(submitter) = call.caller.subject.clone() else {
            return Err(call.caller.refusal("may not create objects"));
        };
        let earlier =
            if call.id.is_some() { Some(self.permitted(call, Permission::Write)?) } else { None };
        let mut meta: SystemMetadata = call.params.document("sysmeta")?;
        let bytes = call.params.required_bytes("object")?.clone();
        if self.objects.has_known(&meta.pid) {
            return Err(IdentifierNotUnique.because("the identifier is in use"));
        }
        if !matches_record(&bytes, &meta) {
            return Err(
                InvalidSystemMetadata.because("the size or the checksum does not match the bytes")
            );
        }
        let pid = meta.pid.clone();
        let now = Timestamp::now();
        meta.submitter = Some(submitter);
        meta.uploaded = Some(now);
        meta.modified = Some(now);
        meta.origin = Some(self.node.id.clone());
        meta.authority = Some(self.node.id.clone());
        if let Some(earlier) = &earlier {
            meta.obsoletes = Some(earlier.meta.pid.clone());
        }
        self.store(meta, bytes).await?;
        self.announce(&pid).await;
        if let Some(earlier) = earlier {
            let new_pid = Some(pid.clone());
            self.amend(&earlier.meta.pid, |meta| meta.obsoleted_by = new_pid).await?;
        }
        Ok(respond::xml(&pid, call.version))
    }

    pub(super) async fn update_system_metadata(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        let new: SystemMetadata = call.params.document("sysmeta")?;
        let object =
            self.objects.get(&new.pid).ok_or_else(|| ApiError::unknown_object(&new.pid))?;
        if !self.allows(call, &object, Permission::Change) {
            return Err(call.caller.refusal("lacks changePermission"));
        }
        let old = &object.meta;
        let whole = completed_from(&new, old, Regime::V2);
        if let Some(field) = forbidden_changes(old, &whole, &[]).first() {
            return Err(InvalidRequest.because(format_args!("{field} may not change")));
        }
        let replace = move |meta: &mut SystemMetadata| {
            *meta = SystemMetadata {
                replicas: std::mem::take(&mut meta.replicas),
                serial_version: meta.serial_version,
                ..whole
            };
        };
        self.amend(&old.pid, replace).await?;
        Ok(respond::empty())
    }

    pub(super) async fn archive(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        let pid = self.permitted(call, Permission::Change)?.meta.pid.clone();
        self.amend(&pid, |meta| meta.archived = true).await?;
        Ok(respond::xml(&pid, call.version))
    }

    pub(super) async fn delete(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        call.caller.require_admin()?;
        let member = self.clone();
        let pid = self.object(call)?.meta.pid.clone();
        let response = respond::xml(&pid, call.version);
        on_disk(move || member.objects.remove(&pid)).await?;
        Ok(response)
    }
}
