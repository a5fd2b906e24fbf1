//! Every request to the node passes through here. It is parsed, its caller is identified, the call
//! is logged, the faults are applied, and then the method's handler runs. The access checks that
//! the handlers share are here too.

use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;

use super::SandboxNode;
use super::cn_client::Refetch;
use super::method::MnMethod;
use super::objects::LocalObject;
use crate::http::listener::{ConnectionInfo, HttpService};
use crate::http::params::{Params, read_body};
use crate::http::{Request, Response, respond};
use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::model::registry::Registry;
use crate::types::{
    ApiError, ApiVersion, DetailCode, ErrorDocument, ErrorKind, NodeId, NodeType, Permission, Pid,
    Timestamp, url,
};

const MAX_BODY_BYTES: usize = 256 << 20;
const BODY_READ_TIMEOUT: Duration = Duration::from_secs(20);

pub type MnAnswer = Result<Response, ApiError>;

/// A parsed request, with its caller.
pub struct MnRequest {
    pub version: ApiVersion,
    /// The pid or series identifier at the end of the path, if a valid one is there.
    pub id: Option<Pid>,
    pub params: Params,
    /// The Coordinating Node counts as an admin.
    pub caller: Caller,
    /// The node that has the caller's subject in the node list.
    pub calling_node: Option<NodeId>,
}

/// A `ServiceFailure`, which is sent as status 500.
pub fn failure(cause: impl std::fmt::Display) -> ApiError {
    ErrorKind::ServiceFailure.because(cause)
}

/// Runs disk work on a thread that may block.
pub async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, ApiError> {
    let outcome = tokio::task::spawn_blocking(work).await.map_err(failure)?;
    outcome.map_err(|cause| match cause.kind() {
        std::io::ErrorKind::NotFound => ErrorKind::NotFound.because("the object's file is gone"),
        _ => failure(cause),
    })
}

/// The parameters of the query and of the body.
pub async fn params_of(request: Request) -> Result<Params, ApiError> {
    let (head, mut body) = request.into_parts();
    let mut params = Params::from_query(head.uri.query());
    let bytes = read_body(&mut body, MAX_BODY_BYTES, BODY_READ_TIMEOUT, |_, _| Ok(())).await?;
    params.add_body(&head.headers, bytes).await?;
    Ok(params)
}

impl SandboxNode {
    /// Who is calling, and which node that is, if any.
    async fn identify(&self, peer: &ConnectionInfo) -> Result<(Caller, Option<NodeId>), ApiError> {
        if peer.chain.is_empty() {
            return Ok((Caller::anonymous(), None));
        }
        let credential = self.trust.keys().identify(&peer.chain)?;
        // Metacat keeps the first node list that it gets.
        let refetch = if self.is_metacat() { Refetch::Never } else { Refetch::OnMiss };
        let node = self
            .cn_client
            .node_of(&credential.subject, refetch)
            .await
            .map_err(ApiError::unavailable)?;
        let is_cn = node.as_ref().is_some_and(|node| node.kind == NodeType::Coordinating)
            && !self.faults().distrust;
        let mut caller =
            Caller::authenticated(credential.subject, &credential.info, &self.node.subjects);
        caller.is_admin |= is_cn;
        Ok((caller, node.map(|node| node.id)))
    }

    async fn route(self: &Arc<Self>, request: Request, peer: &ConnectionInfo) -> MnAnswer {
        let path = request.uri().path().to_owned();
        let may_control = self.options.control && peer.address.ip().is_loopback();
        if may_control && let Some(command) = path.strip_prefix("/sandbox/") {
            return self.control(command, request).await;
        }
        let unknown = || ErrorKind::NotFound.because("no method is at this path");
        let mut segments = path.strip_prefix("/mn/").ok_or_else(unknown)?.splitn(3, '/');
        let version = segments
            .next()
            .and_then(|segment| segment.parse().ok())
            .filter(|version| *version <= self.options.highest_version)
            .ok_or_else(unknown)?;
        let resource = segments.next().unwrap_or_default();
        let tail = segments.next().unwrap_or_default();
        let method = MnMethod::at(request.method(), resource, tail).ok_or_else(unknown)?;
        // Metacat decodes a path as if it were a form, in which a plus sign is a space.
        let tail = if self.is_metacat() { tail.replace('+', " ") } else { tail.to_owned() };
        let id = url::decode(&tail).ok().and_then(|id| id.parse().ok());
        let params = params_of(request).await?;
        let (caller, calling_node) = self.identify(peer).await?;
        let call = MnRequest { version, id, params, caller, calling_node };
        let _in_progress = self.log_call(method, &call);
        self.apply_faults(method).await?;
        self.perform(method, call).await
    }

    /// Hangs, delays or fails the call, if the faults say so.
    async fn apply_faults(&self, method: MnMethod) -> Result<(), ApiError> {
        let _ = self.faults.subscribe().wait_for(|faults| !faults.hang).await;
        let faults = self.faults();
        if faults.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(faults.delay_ms)).await;
        }
        if faults.down {
            return Err(ApiError::unavailable("the node is down"));
        }
        if faults.failing.contains(&method) {
            return Err(failure("the method is set to fail"));
        }
        Ok(())
    }

    async fn perform(self: &Arc<Self>, method: MnMethod, call: MnRequest) -> MnAnswer {
        match method {
            MnMethod::Ping => Ok(respond::empty()),
            MnMethod::GetCapabilities => Ok(respond::xml(&self.node, call.version)),
            MnMethod::GetLogRecords => self.log(&call),
            MnMethod::ListObjects => self.list(&call),
            MnMethod::Get => self.get(&call).await,
            MnMethod::Describe => {
                Ok(respond::describing(&self.readable(&call)?.meta, axum::body::Body::empty()))
            }
            MnMethod::GetSystemMetadata => self.system_metadata(&call),
            MnMethod::GetChecksum => self.checksum(&call).await,
            MnMethod::GetReplica => self.replica(&call).await,
            MnMethod::IsAuthorized => {
                self.permitted(&call, call.params.required("action")?)?;
                Ok(respond::empty())
            }
            MnMethod::SynchronizationFailed => self.receive_complaint(&call),
            MnMethod::SystemMetadataChanged => self.receive_notice(&call),
            MnMethod::Replicate => self.replicate(&call),
            MnMethod::GenerateIdentifier => self.generate_identifier(&call),
            MnMethod::Create | MnMethod::Update => self.create(&call).await,
            MnMethod::UpdateSystemMetadata => self.update_system_metadata(&call).await,
            MnMethod::Archive => self.archive(&call).await,
            MnMethod::Delete => self.delete(&call).await,
        }
    }

    /// The object that the path names. In version 2, a series identifier names the head of its
    /// series, except for an admin.
    pub(super) fn object(&self, call: &MnRequest) -> Result<Arc<LocalObject>, ApiError> {
        let id =
            call.id.as_ref().ok_or_else(|| ErrorKind::NotFound.because("that is no identifier"))?;
        let mut object = self.objects.get(id);
        if object.is_none() && call.version == ApiVersion::V2 && !call.caller.is_admin {
            object = self.objects.head_of(id);
        }
        object.ok_or_else(|| ApiError::unknown_object(id))
    }

    /// Whether the caller has a permission. Beyond the access policy, an admin has every
    /// permission, and a node in the replica list may read.
    pub(super) fn allows(
        &self,
        call: &MnRequest,
        object: &LocalObject,
        wanted: Permission,
    ) -> bool {
        if call.caller.is_admin {
            return true;
        }
        let meta = &object.meta;
        let is_holder =
            meta.replicas.iter().any(|replica| call.calling_node.as_ref() == Some(&replica.node));
        if wanted == Permission::Read && (is_holder || meta.is_public()) {
            return true;
        }
        let record = Record::new(meta.clone(), Timestamp::default());
        call.caller.may(wanted, &record, &Registry::default())
    }

    /// The object that the path names, if the caller has the permission on it.
    pub(super) fn permitted(
        &self,
        call: &MnRequest,
        wanted: Permission,
    ) -> Result<Arc<LocalObject>, ApiError> {
        let object = self.object(call)?;
        if self.allows(call, &object, wanted) {
            Ok(object)
        } else {
            Err(call.caller.refusal(format_args!("lacks {wanted} permission")))
        }
    }

    pub(super) fn readable(&self, call: &MnRequest) -> Result<Arc<LocalObject>, ApiError> {
        self.permitted(call, Permission::Read)
    }
}

impl HttpService for SandboxNode {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        Some(self.trust.keys().server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, peer: Arc<ConnectionInfo>) -> Response {
        let verb = request.method().clone();
        let mut response = match self.route(request, &peer).await {
            Ok(response) => response,
            Err(error) => {
                let node = Some(self.node.id.clone());
                let document =
                    ErrorDocument { error, detail_code: DetailCode::UNSPECIFIED, pid: None, node };
                respond::error(&document, &verb)
            }
        };
        respond::spell_headers(&mut response).await;
        response
    }
}
