//! The node's routes, and who is calling.

use std::sync::Arc;
use std::time::Duration;

use rustls::ServerConfig;

use super::SandboxNode;
use super::method::MnMethod;
use super::objects::LocalObject;
use crate::http::listener::{Peer, Service};
use crate::http::params::{Params, read_body};
use crate::http::{Request, Response, respond};
use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::model::registry::Registry;
use crate::types::{
    ApiError, ApiVersion, ErrorDocument, ErrorKind, NodeId, NodeType, Permission, Pid, url,
};

const MAX_BODY_BYTES: usize = 256 << 20;

pub type Answer = Result<Response, ApiError>;

pub struct MnRequest {
    pub version: ApiVersion,
    pub id: Option<Pid>,
    pub params: Params,
    /// An admin if it is the Coordinating Node.
    pub caller: Caller,
    pub calling_node: Option<NodeId>,
}

pub fn failure(cause: impl std::fmt::Display) -> ApiError {
    ErrorKind::ServiceFailure.because(cause)
}

/// Runs disk work on a thread that may block.
pub async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(failure)?.map_err(|cause| match cause.kind() {
        std::io::ErrorKind::NotFound => ErrorKind::NotFound.because("the object's file is gone"),
        _ => failure(cause),
    })
}

pub async fn params_of(request: Request) -> Result<Params, ApiError> {
    let (head, mut body) = request.into_parts();
    let mut params = Params::from_query(head.uri.query());
    params
        .add_body(
            &head.headers,
            read_body(&mut body, MAX_BODY_BYTES, Duration::from_secs(20), |_, _| Ok(())).await?,
        )
        .await?;
    Ok(params)
}

impl SandboxNode {
    async fn identify(&self, peer: &Peer) -> Result<(Caller, Option<NodeId>), ApiError> {
        if peer.chain.is_empty() {
            return Ok((Caller::anonymous(), None));
        }
        let credential = self.trust.keys().identify(&peer.chain)?;
        // Metacat keeps the first node list that it gets.
        let node = self
            .cn_client
            .node_of(&credential.subject, !self.is_metacat())
            .await
            .map_err(ApiError::unavailable)?;
        let is_cn = node.as_ref().is_some_and(|node| node.kind == NodeType::Coordinating)
            && !self.faults().distrust;
        let mut caller =
            Caller::authenticated(credential.subject, &credential.info, &self.node.subjects);
        caller.is_admin |= is_cn;
        Ok((caller, node.map(|node| node.id)))
    }

    async fn route(self: &Arc<Self>, request: Request, peer: &Peer) -> Answer {
        let path = request.uri().path().to_owned();
        if let Some(command) = path
            .strip_prefix("/sandbox/")
            .filter(|_| self.options.control && peer.address.ip().is_loopback())
        {
            return self.control(command, request).await;
        }
        let unknown = || ErrorKind::NotFound.because("no method is at this path");
        let mut segments = path.strip_prefix("/mn/").ok_or_else(unknown)?.splitn(3, '/');
        let version = segments
            .next()
            .and_then(|it| it.parse().ok())
            .filter(|it| *it <= self.options.highest_version);
        let (resource, tail) =
            (segments.next().unwrap_or_default(), segments.next().unwrap_or_default());
        let (version, method) =
            version.zip(MnMethod::at(request.method(), resource, tail)).ok_or_else(unknown)?;
        let tail = if self.is_metacat() { tail.replace('+', " ") } else { tail.to_owned() };
        let id = url::decode(&tail).ok().and_then(|id| id.parse().ok());
        let params = params_of(request).await?;
        let (caller, calling_node) = self.identify(peer).await?;
        let call = MnRequest { version, id, params, caller, calling_node };
        let _in_progress = self.log_call(method, &call);
        self.apply_faults(method).await?;
        self.perform(method, call).await
    }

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
            Err(failure("the method is set to fail"))
        } else {
            Ok(())
        }
    }

    async fn perform(self: &Arc<Self>, method: MnMethod, call: MnRequest) -> Answer {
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
                self.permitted(&call, call.params.required("action")?).map(|_| respond::empty())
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

    pub(super) fn object(&self, call: &MnRequest) -> Result<Arc<LocalObject>, ApiError> {
        let id =
            call.id.as_ref().ok_or_else(|| ErrorKind::NotFound.because("that is no identifier"))?;
        let head = || {
            self.objects
                .head_of(id)
                .filter(|_| call.version == ApiVersion::V2 && !call.caller.is_admin)
        };
        self.objects.get(id).or_else(head).ok_or_else(|| ApiError::unknown_object(id))
    }

    pub(super) fn allows(
        &self,
        call: &MnRequest,
        object: &LocalObject,
        wanted: Permission,
    ) -> bool {
        let is_holder = object
            .meta
            .replicas
            .iter()
            .any(|replica| call.calling_node.as_ref() == Some(&replica.node));
        call.caller.is_admin
            || (wanted == Permission::Read && (is_holder || object.meta.is_public()))
            || call.caller.may(
                wanted,
                &Record::new(object.meta.clone(), Default::default()),
                &Registry::default(),
            )
    }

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

impl Service for SandboxNode {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        Some(self.trust.keys().server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, peer: Arc<Peer>) -> Response {
        let method = request.method().clone();
        let mut response = self.route(request, &peer).await.unwrap_or_else(|error| {
            respond::error(
                &ErrorDocument {
                    error,
                    detail_code: "0".into(),
                    pid: None,
                    node: Some(self.node.id.clone()),
                },
                &method,
            )
        });
        respond::spell_headers(&mut response).await;
        response
    }
}
