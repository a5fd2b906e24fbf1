//! MNStorage: any caller with a certificate may create objects.

use std::sync::Arc;

use bytes::Bytes;

use super::SandboxNode;
use super::objects::{Content, LocalObject};
use super::service::{Answer, MnRequest, failure, on_disk};
use crate::client::Digest;
use crate::http::respond;
use crate::rules::harvest::merge::{Regime, completed_from, forbidden_changes};
use crate::types::ErrorKind::{IdentifierNotUnique, InvalidRequest, InvalidSystemMetadata};
use crate::types::{ApiError, Permission, Pid, SystemMetadata, Timestamp};

impl SandboxNode {
    pub(super) fn generate_identifier(&self, call: &MnRequest) -> Answer {
        let pid: Pid = uuid::Uuid::new_v4().urn().to_string().parse().map_err(failure)?;
        Ok(respond::xml(&pid, call.version))
    }

    pub(super) async fn store(
        self: &Arc<Self>,
        meta: SystemMetadata,
        bytes: Bytes,
    ) -> Result<(), ApiError> {
        let (member, path) = (self.clone(), self.objects.path_for(&meta.pid, false));
        on_disk(move || {
            std::fs::write(&path, bytes)?;
            member.objects.put(LocalObject { meta, content: Content::File(path.into()) })
        })
        .await
    }

    async fn amend(
        self: &Arc<Self>,
        pid: &Pid,
        change: impl FnOnce(&mut SystemMetadata) + Send + 'static,
    ) -> Result<(), ApiError> {
        let (member, own) = (self.clone(), pid.clone());
        let stamped = |meta: &mut SystemMetadata| {
            change(meta);
            (meta.modified, meta.serial_version) =
                (Some(Timestamp::now()), meta.serial_version.saturating_add(1));
        };
        on_disk(move || member.objects.change(&own, stamped)).await?;
        self.announce(pid).await;
        Ok(())
    }

    /// Also `update`, which names the object to obsolete in its path.
    pub(super) async fn create(self: &Arc<Self>, call: &MnRequest) -> Answer {
        let submitter = call
            .caller
            .subject
            .clone()
            .ok_or_else(|| call.caller.refusal("may not create objects"))?;
        let earlier =
            call.id.as_ref().map(|_| self.permitted(call, Permission::Write)).transpose()?;
        let mut meta: SystemMetadata = call.params.document("sysmeta")?;
        let bytes = call.params.required_bytes("object")?.clone();
        let is_described = |mut digest: Digest| {
            digest.update(&bytes) && digest.finish() == (meta.checksum.clone(), true)
        };
        if self.objects.has_known(&meta.pid) {
            return Err(IdentifierNotUnique.because("the identifier is in use"));
        } else if !Digest::for_object(&meta).is_some_and(is_described) {
            return Err(
                InvalidSystemMetadata.because("the size or the checksum does not match the bytes")
            );
        }
        let (pid, now, own) =
            (meta.pid.clone(), Some(Timestamp::now()), Some(self.node.id.clone()));
        (meta.submitter, meta.uploaded, meta.modified) = (Some(submitter), now, now);
        (meta.origin, meta.authority) = (own.clone(), own);
        meta.obsoletes = earlier.as_ref().map(|object| object.meta.pid.clone()).or(meta.obsoletes);
        self.store(meta, bytes).await?;
        self.announce(&pid).await;
        if let Some(earlier) = earlier {
            let successor = Some(pid.clone());
            self.amend(&earlier.meta.pid, |meta| meta.obsoleted_by = successor).await?;
        }
        Ok(respond::xml(&pid, call.version))
    }

    pub(super) async fn update_system_metadata(self: &Arc<Self>, call: &MnRequest) -> Answer {
        let new: SystemMetadata = call.params.document("sysmeta")?;
        let object =
            self.objects.get(&new.pid).ok_or_else(|| ApiError::unknown_object(&new.pid))?;
        if !self.allows(call, &object, Permission::Change) {
            return Err(call.caller.refusal("lacks changePermission"));
        }
        let (old, whole) = (&object.meta, completed_from(&new, &object.meta, Regime::V2));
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
        self.amend(&old.pid, replace).await.map(|()| respond::empty())
    }

    pub(super) async fn archive(self: &Arc<Self>, call: &MnRequest) -> Answer {
        let pid = self.permitted(call, Permission::Change)?.meta.pid.clone();
        self.amend(&pid, |meta| meta.archived = true).await?;
        Ok(respond::xml(&pid, call.version))
    }

    pub(super) async fn delete(self: &Arc<Self>, call: &MnRequest) -> Answer {
        call.caller.require_admin()?;
        let (member, pid) = (self.clone(), self.object(call)?.meta.pid.clone());
        let response = respond::xml(&pid, call.version);
        on_disk(move || member.objects.remove(&pid)).await.map(|()| response)
    }
}
