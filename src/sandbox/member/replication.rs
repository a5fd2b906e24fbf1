//! This is MNReplication, with the handling of notices. The node makes copies, serves objects to
//! the nodes that copy from it, and refreshes a record when the Coordinating Node says that it
//! changed.
//!
//! Both `replicate` and `systemMetadataChanged` answer at once, and do their work in the
//! background.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::AsyncWriteExt;

use super::SandboxNode;
use super::cn_client::Refetch;
use super::objects::{BytesFolder, Content, LocalObject};
use super::service::{MnAnswer, MnRequest, failure, on_disk};
use crate::client::{CallError, Digest, NodeClient};
use crate::http::respond;
use crate::rules::time::retry::back_off;
use crate::types::{
    ApiError, ApiVersion, DetailCode, ErrorDocument, ErrorKind, NodeId, Pid, ServiceName,
    SystemMetadata, Timestamp,
};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ATTEMPTS: u32 = 10;
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);

impl SandboxNode {
    /// Spawns `work` and gives the empty answer that accepts it, unless the backlog is full.
    fn in_background(
        self: &Arc<Self>,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> MnAnswer {
        let permit = self
            .backlog
            .clone()
            .try_acquire_owned()
            .map_err(|_| ApiError::unavailable("the node is busy"))?;
        tokio::spawn(async move {
            work.await;
            drop(permit);
        });
        Ok(respond::empty())
    }

    /// Retries a call with back-off while the other end has an outage. Metacat does not retry.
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

    /// Why the node's policy rules out this replica, if it does.
    fn objection_to(&self, meta: &SystemMetadata, source: &NodeId) -> Option<&'static str> {
        let policy = &self.node.policy;
        if !self.node.replicate {
            Some("the node takes no replicas")
        } else if policy.max_object_size.is_some_and(|limit| meta.size > limit) {
            Some("the object is too large")
        } else if !policy.allows_node(source) {
            Some("the source is not allowed")
        } else if !policy.allows_format(&meta.format) {
            Some("the format is not allowed")
        } else {
            None
        }
    }

    pub(super) fn replicate(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        call.caller.require_admin()?;
        let meta: SystemMetadata = call.params.document("sysmeta")?;
        let source: NodeId = call.params.required("sourceNode")?;
        if self.faults().refuse_replicas {
            return Err(ErrorKind::InsufficientResources.because("the node is set to refuse"));
        }
        if let Some(objection) = self.objection_to(&meta, &source) {
            if self.is_metacat() {
                // Metacat accepts the request, and then drops it without a report.
                return Ok(respond::empty());
            }
            return Err(ErrorKind::InvalidRequest.because(objection));
        }
        let is_new =
            self.objects.get(&meta.pid).is_none() && self.copying.lock().insert(meta.pid.clone());
        if !is_new && !self.is_metacat() {
            return Err(ErrorKind::IdentifierNotUnique
                .because("the node has the object, or is fetching it"));
        }
        let member = self.clone();
        self.in_background(async move {
            let _ = member.faults.subscribe().wait_for(|faults| !faults.stall_replicas).await;
            let pid = meta.pid.clone();
            let _permit = member.workers.acquire().await;
            let outcome = if is_new { member.copy(meta, &source).await } else { Ok(()) };
            member.copying.lock().remove(&pid);
            member.report(&pid, outcome).await;
        })
    }

    /// Downloads an object from `source` into a temporary file, verifies it, and keeps it as a
    /// replica.
    async fn copy(self: &Arc<Self>, meta: SystemMetadata, source: &NodeId) -> anyhow::Result<()> {
        let source = self
            .retry_on_outage(|| self.cn_client.find(Refetch::OnMiss, |node| node.id == *source))
            .await?
            .context("the source is unknown")?;
        let version = source.version_of(ServiceName::Read).unwrap_or(ApiVersion::V1);
        let client =
            NodeClient::new(self.cn_client.transport.clone(), source.base_url, version, TIMEOUT);
        let mut reply = self.retry_on_outage(|| client.replica(&meta.pid)).await?;
        let dir = self.objects.dir().to_owned();
        let (file, temporary) =
            on_disk(|| tempfile::NamedTempFile::new_in(dir)).await?.into_parts();
        let mut file = tokio::fs::File::from_std(file);
        let mut digest = Digest::for_object(&meta);
        while let Some(bytes) = reply.chunk().await? {
            if let Some(digest) = &mut digest {
                ensure!(digest.update(&bytes), "the source sends too much");
            }
            file.write_all(&bytes).await?;
        }
        if let Some(digest) = digest {
            let (checksum, is_right_size) = digest.finish();
            ensure!(
                checksum == meta.checksum && is_right_size,
                "the bytes do not match the record"
            );
        }
        if self.faults().corrupt_replicas {
            file.write_all(b"!").await?;
        }
        file.flush().await?;
        let member = self.clone();
        let path = self.objects.path_for(&meta.pid, BytesFolder::Replicas);
        let store = on_disk(move || {
            temporary.persist(&path)?;
            member.objects.put(LocalObject { meta, content: Content::File(path.into()) })
        });
        Ok(store.await?)
    }

    /// Tells the Coordinating Node how a copy ended.
    async fn report(&self, pid: &Pid, outcome: anyhow::Result<()>) {
        let document = |cause| ErrorDocument {
            error: failure(cause),
            detail_code: DetailCode::UNSPECIFIED,
            pid: Some(pid.clone()),
            node: None,
        };
        let error = outcome.err().map(document);
        let tell = || {
            self.cn_client.call(async |cn| {
                cn.set_replication_status(pid, &self.node.id, error.as_ref()).await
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

    /// `getReplica`: serves an object to a node that the Coordinating Node has asked to copy it.
    pub(super) async fn replica(&self, call: &MnRequest) -> MnAnswer {
        let object = self.object(call)?;
        let target = call.caller.name();
        let authorization = self
            .cn_client
            .call(async |cn| cn.is_node_authorized(&object.meta.pid, &target).await)
            .await;
        match authorization {
            Err(error) if error.is_outage() => Err(ApiError::unavailable(error)),
            Err(_) => Err(call.caller.refusal("was not asked to copy this object")),
            // Metacat applies its own access rules as well.
            Ok(()) if self.is_metacat() => self.bytes_of(self.readable(call)?).await,
            Ok(()) => self.bytes_of(object).await,
        }
    }

    /// `systemMetadataChanged`: refreshes the object's record in the background.
    pub(super) fn receive_notice(self: &Arc<Self>, call: &MnRequest) -> MnAnswer {
        call.caller.require_admin()?;
        let pid: Pid = call.params.required("pid")?;
        let serial_version: u64 = call.params.required("serialVersion")?;
        call.params.required::<Timestamp>("dateSysMetaLastModified")?;
        let Some(object) = self.objects.get(&pid) else {
            if self.is_metacat() {
                return Ok(respond::empty());
            }
            return Err(ApiError::unknown_object(&pid));
        };
        let is_outdated = object.meta.serial_version > serial_version;
        if self.faults().forget_notices || (self.is_metacat() && is_outdated) {
            return Ok(respond::empty());
        }
        let member = self.clone();
        self.in_background(async move {
            let _permit = member.workers.acquire().await;
            if let Err(cause) = member.refresh(pid).await {
                tracing::debug!(cause = cause.to_string(), "a notice could not be followed");
            }
        })
    }

    /// Fetches the Coordinating Node's record, and takes all of it or, as the authority, only the
    /// replica list and the version.
    async fn refresh(self: &Arc<Self>, pid: Pid) -> anyhow::Result<()> {
        let theirs = self
            .retry_on_outage(|| self.cn_client.call(async |cn| cn.system_metadata(&pid).await))
            .await?;
        let always_overwrites =
            self.options.highest_version == ApiVersion::V1 || self.faults().overwrite_on_notice;
        let member = self.clone();
        let stored = on_disk(move || {
            member.objects.change(&pid, |own| {
                if theirs.serial_version < own.serial_version {
                    // Two refreshes crossed, and the one with the newer record came first.
                    return;
                }
                // Metacat goes by its own record, even after the authority has moved away.
                let keeps_authority = member.is_metacat() || theirs.authority == own.authority;
                if member.is_authority_for(own) && keeps_authority && !always_overwrites {
                    own.replicas = theirs.replicas;
                    own.serial_version = theirs.serial_version;
                } else {
                    *own = theirs;
                }
            })
        });
        Ok(stored.await?)
    }
}
