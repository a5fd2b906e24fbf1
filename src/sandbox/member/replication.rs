//! MNReplication, and notices: making copies, serving them, and following the Coordinating Node's record.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::AsyncWriteExt;

use super::SandboxNode;
use super::objects::{Content, LocalObject};
use super::service::{Answer, MnRequest, failure, on_disk};
use crate::client::{CallError, Digest, NodeClient};
use crate::http::respond;
use crate::rules::time::retry::back_off;
use crate::types::{
    ApiError, ApiVersion, ErrorDocument, ErrorKind, NodeId, Pid, ServiceName, SystemMetadata,
    Timestamp,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ATTEMPTS: u32 = 10;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);

impl SandboxNode {
    fn in_background(self: &Arc<Self>, work: impl Future<Output = ()> + Send + 'static) -> Answer {
        let place = self
            .backlog
            .clone()
            .try_acquire_owned()
            .map_err(|_| ApiError::unavailable("the node is busy"))?;
        tokio::spawn(async move { drop((work.await, place)) });
        Ok(respond::empty())
    }

    /// Rides out an outage at the other end, which Metacat does not.
    async fn retry_on_outage<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, CallError> {
        for failures in 1..MAX_ATTEMPTS {
            match call().await {
                Err(error) if error.is_outage() && !self.is_metacat() => {
                    tokio::time::sleep(back_off(FIRST_RETRY_DELAY, failures)).await
                }
                outcome => return outcome,
            }
        }
        call().await
    }

    fn objection_to(&self, meta: &SystemMetadata, source: &NodeId) -> Option<&'static str> {
        let policy = &self.node.policy;
        let objections = [
            (!self.node.replicate, "the node takes no replicas"),
            (
                policy.max_object_size.is_some_and(|limit| meta.size > limit),
                "the object is too large",
            ),
            (!policy.allows_node(source), "the source is not allowed"),
            (!policy.allows_format(&meta.format), "the format is not allowed"),
        ];
        objections.into_iter().find(|(holds, _)| *holds).map(|(_, objection)| objection)
    }

    pub(super) fn replicate(self: &Arc<Self>, call: &MnRequest) -> Answer {
        call.caller.require_admin()?;
        let (meta, source): (SystemMetadata, NodeId) =
            (call.params.document("sysmeta")?, call.params.required("sourceNode")?);
        match self.objection_to(&meta, &source) {
            _ if self.faults().refuse_replicas => {
                return Err(ErrorKind::InsufficientResources.because("the node is set to refuse"));
            }
            Some(_) if self.is_metacat() => return Ok(respond::empty()),
            Some(objection) => return Err(ErrorKind::InvalidRequest.because(objection)),
            None => {}
        }
        let is_new = self.objects.get(&meta.pid).is_none()
            && self.call_log.lock().copying.insert(meta.pid.clone());
        if !is_new && !self.is_metacat() {
            return Err(ErrorKind::IdentifierNotUnique
                .because("the node has the object, or is fetching it"));
        }
        let member = self.clone();
        self.in_background(async move {
            let _ = member.faults.subscribe().wait_for(|faults| !faults.stall_replicas).await;
            let (pid, _turn) = (meta.pid.clone(), member.workers.acquire().await);
            let outcome = if is_new { member.copy(meta, &source).await } else { Ok(()) };
            member.call_log.lock().copying.remove(&pid);
            member.report(&pid, outcome).await;
        })
    }

    async fn copy(self: &Arc<Self>, meta: SystemMetadata, source: &NodeId) -> anyhow::Result<()> {
        let source = self
            .retry_on_outage(|| self.cn_client.find(true, |node| node.id == *source))
            .await?
            .context("the source is unknown")?;
        let version = source.version_of(ServiceName::Read).unwrap_or(ApiVersion::V1);
        let client =
            NodeClient::new(self.cn_client.transport.clone(), source.base_url, version, TIMEOUT);
        let mut reply = self.retry_on_outage(|| client.replica(&meta.pid)).await?;
        let dir = self.objects.dir().to_owned();
        let (file, temporary) =
            on_disk(|| tempfile::NamedTempFile::new_in(dir)).await?.into_parts();
        let (mut file, mut digest) = (tokio::fs::File::from_std(file), Digest::for_object(&meta));
        while let Some(bytes) = reply.chunk().await? {
            ensure!(
                digest.as_mut().is_none_or(|digest| digest.update(&bytes)),
                "the source sends too much"
            );
            file.write_all(&bytes).await?;
        }
        ensure!(
            digest.is_none_or(|it| it.finish() == (meta.checksum.clone(), true)),
            "the bytes do not match the record"
        );
        if self.faults().corrupt_replicas {
            file.write_all(b"!").await?;
        }
        file.flush().await?;
        let (member, path) = (self.clone(), self.objects.path_for(&meta.pid, true));
        let store = on_disk(move || {
            temporary.persist(&path)?;
            member.objects.put(LocalObject { meta, content: Content::File(path.into()) })
        });
        Ok(store.await?)
    }

    async fn report(&self, pid: &Pid, outcome: anyhow::Result<()>) {
        let document = |cause| ErrorDocument {
            error: failure(cause),
            detail_code: "0".into(),
            pid: Some(pid.clone()),
            node: None,
        };
        let account = outcome.err().map(document);
        let tell = || {
            self.cn_client.call(async |cn| {
                cn.set_replication_status(pid, &self.node.id, account.as_ref()).await
            })
        };
        if let Err(cause) = self.retry_on_outage(tell).await {
            tracing::warn!(
                pid = pid.as_str(),
                cause = cause.to_string(),
                "a copy could not be reported"
            );
        }
    }

    pub(super) async fn replica(&self, call: &MnRequest) -> Answer {
        let (object, target) = (self.object(call)?, call.caller.name());
        match self
            .cn_client
            .call(async |cn| cn.is_node_authorized(&object.meta.pid, &target).await)
            .await
        {
            Err(error) if error.is_outage() => Err(ApiError::unavailable(error)),
            Err(_) => Err(call.caller.refusal("was not asked to copy this object")),
            Ok(()) if self.is_metacat() => self.bytes_of(self.readable(call)?).await,
            Ok(()) => self.bytes_of(object).await,
        }
    }

    pub(super) fn receive_notice(self: &Arc<Self>, call: &MnRequest) -> Answer {
        call.caller.require_admin()?;
        let (pid, serial): (Pid, u64) =
            (call.params.required("pid")?, call.params.required("serialVersion")?);
        call.params.required::<Timestamp>("dateSysMetaLastModified")?;
        match self.objects.get(&pid) {
            None if !self.is_metacat() => return Err(ApiError::unknown_object(&pid)),
            Some(_) if self.faults().forget_notices => return Ok(respond::empty()),
            Some(object) if !self.is_metacat() || object.meta.serial_version <= serial => {}
            _ => return Ok(respond::empty()),
        }
        let member = self.clone();
        self.in_background(async move {
            let _turn = member.workers.acquire().await;
            if let Err(cause) = member.refresh(pid).await {
                tracing::debug!(cause = cause.to_string(), "a notice could not be followed");
            }
        })
    }

    async fn refresh(self: &Arc<Self>, pid: Pid) -> anyhow::Result<()> {
        let theirs = self
            .retry_on_outage(|| self.cn_client.call(async |cn| cn.system_metadata(&pid).await))
            .await?;
        let follows =
            self.options.highest_version == ApiVersion::V1 || self.faults().overwrite_on_notice;
        let (member, is_metacat) = (self.clone(), self.is_metacat());
        let adopt = move |own: &mut SystemMetadata, id: &NodeId| {
            let keeps_authority = is_metacat || theirs.authority == own.authority;
            let is_owner = own.authority.as_ref() == Some(id) && keeps_authority && !follows;
            if theirs.serial_version < own.serial_version {
                // Two refreshes crossed.
            } else if is_owner {
                (own.replicas, own.serial_version) = (theirs.replicas, theirs.serial_version);
            } else {
                *own = theirs;
            }
        };
        Ok(on_disk(move || member.objects.change(&pid, |own| adopt(own, &member.node.id))).await?)
    }
}
