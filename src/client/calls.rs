//! The methods of DataONE's API that we call.

use std::sync::Arc;
use std::time::Duration;

use hyper::{Method, header};

use super::form::Form;
use super::{CallError, Gate, Outgoing, Priority, Reply, Transport};
use crate::rules::settings::transfer_allowance;
use crate::rules::windows::Query;
use crate::store::Crew;
use crate::types::url::encode;
use crate::types::xml::{FromXml, ToXml};
use crate::types::{
    Algorithm, ApiVersion, BaseUrl, Checksum, ErrorDocument, FormatList, Hasher, Node, NodeId,
    NodeList, ObjectList, Pid, ReplicaStatus, Subject, SystemMetadata, Timestamp,
};

static PARSERS: Crew = Crew::new("parser", 2);

const LARGEST_RECORD: usize = 1 << 20;
const LARGEST_LIST: usize = 16 << 20;
/// Larger documents are parsed off the async threads.
const QUICK_TO_PARSE: usize = 32 << 10;
const SHORT_BODY: usize = 64 << 10;

#[derive(Clone)]
pub struct NodeClient {
    pub transport: Transport,
    pub base_url: BaseUrl,
    pub version: ApiVersion,
    pub timeout: Duration,
    pub gate: Option<Arc<Gate>>,
    pub priority: Priority,
}

/// Counts and hashes a download, up to the size that it should have.
pub struct Digest {
    hasher: Hasher,
    expected: u64,
    seen: u64,
}

impl Digest {
    /// Absent if we cannot compute the object's algorithm.
    pub fn for_object(meta: &SystemMetadata) -> Option<Self> {
        Some(Self { hasher: meta.checksum.algorithm.hasher()?, expected: meta.size, seen: 0 })
    }

    /// False once there is more than there should be.
    pub fn update(&mut self, bytes: &[u8]) -> bool {
        self.hasher.update(bytes);
        self.seen += bytes.len() as u64;
        self.seen <= self.expected
    }

    /// The checksum, and whether the size was right.
    pub fn finish(self) -> (Checksum, bool) {
        (self.hasher.finish(), self.seen == self.expected)
    }
}

fn path(resource: &str, pid: &Pid) -> String {
    format!("{resource}/{}", encode(pid.as_str()))
}

async fn parse<T: FromXml + Send + 'static>(reply: Reply, limit: usize) -> Result<T, CallError> {
    let is_html = reply.header(header::CONTENT_TYPE).is_some_and(|it| it.contains("html"));
    let bytes = reply.bytes(limit).await?;
    let head = bytes.trim_ascii_start().get(..14).unwrap_or_default().to_ascii_lowercase();
    let is_notice = is_html
        || bytes.trim_ascii().is_empty()
        || head.starts_with(b"<html")
        || head == b"<!doctype html";
    let parsed = if bytes.len() <= QUICK_TO_PARSE {
        T::from_xml(&bytes)
    } else {
        let parsing = PARSERS.spawn(move || T::from_xml(&bytes));
        parsing.await.map_err(|cause| match cause.is_panic() {
            true => CallError::Malformed(cause.to_string()),
            false => CallError::HeldBack,
        })?
    };
    parsed.map_err(|cause| match is_notice {
        // Most likely a maintenance notice, which passes.
        true => CallError::Status(200, "with a web page or nothing instead of XML".into()),
        false => CallError::Malformed(cause.to_string()),
    })
}

impl NodeClient {
    pub fn new(
        transport: Transport,
        base_url: BaseUrl,
        version: ApiVersion,
        timeout: Duration,
    ) -> Self {
        Self { transport, base_url, version, timeout, gate: None, priority: Priority::Normal }
    }

    pub fn with_priority(&self, priority: Priority) -> Self {
        Self { priority, ..self.clone() }
    }

    fn outgoing(&self, method: Method, path: &str) -> Outgoing {
        Outgoing::new(method, format!("{}/{}/{path}", self.base_url, self.version), self.timeout)
    }

    async fn call(&self, outgoing: Outgoing) -> Result<Reply, CallError> {
        let pass = match &self.gate {
            Some(gate) => Some(gate.enter(self.priority).await?),
            None => None,
        };
        let outcome = match self.transport.send_with(outgoing, pass.as_ref()).await {
            Ok(mut reply) if (200..300).contains(&reply.status) => {
                reply.pass = pass;
                Ok(reply)
            }
            Ok(reply) => Err(reply.into_error().await),
            Err(error) => Err(error),
        };
        match (&self.gate, &outcome) {
            (None, _) | (_, Err(CallError::HeldBack)) => {}
            (Some(gate), Err(error)) if error.is_outage() => gate.failed(error),
            (Some(gate), Ok(_)) => gate.succeeded(),
            (Some(gate), Err(error)) if error.is_an_answer() => gate.succeeded(),
            (Some(gate), Err(error)) if self.priority == Priority::Probe => gate.failed(error),
            _ => {}
        }
        outcome
    }

    async fn get(&self, path: &str) -> Result<Reply, CallError> {
        self.call(self.outgoing(Method::GET, path)).await
    }

    /// For calls whose status says it all. The body is read only to keep the connection.
    async fn tell(&self, outgoing: Outgoing) -> Result<(), CallError> {
        let _ = self.call(outgoing).await?.bytes(SHORT_BODY).await;
        Ok(())
    }

    async fn submit(&self, method: Method, path: &str, form: Form) -> Result<(), CallError> {
        let (content_type, body) = form.finish();
        self.tell(self.outgoing(method, path).with_body(content_type, body)).await
    }

    /// Gives the node's own clock.
    pub async fn ping(&self) -> Result<Option<Timestamp>, CallError> {
        let reply = self.with_priority(Priority::Probe).get("monitor/ping").await?;
        let clock = reply.header(header::DATE).and_then(Timestamp::from_http_date);
        let _ = reply.bytes(SHORT_BODY).await;
        Ok(clock)
    }

    /// One page, and the node's own clock.
    pub async fn list_objects(
        &self,
        query: Query,
    ) -> Result<(ObjectList, Option<Timestamp>), CallError> {
        let mut path = format!("object?start={}&count={}", query.start, query.count);
        for (name, date) in [("fromDate", query.window.from), ("toDate", query.window.to)] {
            path.extend(date.map(|date| format!("&{name}={date}")));
        }
        let reply = self.get(&path).await?;
        let clock = reply.header(header::DATE).and_then(Timestamp::from_http_date);
        Ok((parse(reply, LARGEST_LIST).await?, clock))
    }

    pub async fn system_metadata(&self, pid: &Pid) -> Result<SystemMetadata, CallError> {
        let meta: SystemMetadata =
            parse(self.get(&path("meta", pid)).await?, LARGEST_RECORD).await?;
        if meta.pid != *pid {
            return Err(CallError::Malformed(format!(
                "the system metadata is that of {}",
                meta.pid
            )));
        }
        Ok(meta)
    }

    pub async fn object(&self, pid: &Pid) -> Result<Reply, CallError> {
        self.get(&path("object", pid)).await
    }

    pub async fn replica(&self, pid: &Pid) -> Result<Reply, CallError> {
        self.get(&path("replica", pid)).await
    }

    /// The node reads the whole object first, so the wait grows with `size`.
    pub async fn checksum(
        &self,
        pid: &Pid,
        algorithm: &Algorithm,
        size: u64,
    ) -> Result<Checksum, CallError> {
        let path =
            format!("{}?checksumAlgorithm={}", path("checksum", pid), encode(algorithm.as_str()));
        let timeout =
            self.timeout + (transfer_allowance(size) / 10).min(Duration::from_secs(86_400));
        parse(
            self.call(Outgoing { timeout, ..self.outgoing(Method::GET, &path) }).await?,
            SHORT_BODY,
        )
        .await
    }

    pub async fn replicate(&self, meta: &SystemMetadata, source: &NodeId) -> Result<(), CallError> {
        let form =
            Form::new().file("sysmeta", &meta.to_xml(self.version)).field("sourceNode", source);
        self.submit(Method::POST, "replicate", form).await
    }

    pub async fn system_metadata_changed(&self, meta: &SystemMetadata) -> Result<(), CallError> {
        let form = Form::new()
            .field("pid", &meta.pid)
            .field("serialVersion", meta.serial_version)
            .field("dateSysMetaLastModified", meta.modified.unwrap_or_default());
        self.submit(Method::POST, "dirtySystemMetadata", form).await
    }

    pub async fn synchronization_failed(&self, message: &ErrorDocument) -> Result<(), CallError> {
        self.submit(
            Method::POST,
            "error",
            Form::new().file("message", &message.to_xml(self.version)),
        )
        .await
    }

    pub async fn delete(&self, pid: &Pid) -> Result<(), CallError> {
        self.tell(self.outgoing(Method::DELETE, &path("object", pid))).await
    }

    pub async fn list_nodes(&self) -> Result<NodeList, CallError> {
        parse(self.get("node").await?, LARGEST_LIST).await
    }

    pub async fn list_formats(&self) -> Result<FormatList, CallError> {
        parse(self.get("formats").await?, LARGEST_LIST).await
    }

    pub async fn register(&self, node: &Node) -> Result<(), CallError> {
        self.submit(Method::POST, "node", Form::new().file("node", &node.to_xml(self.version)))
            .await
    }

    pub async fn update_node(&self, node: &Node) -> Result<(), CallError> {
        let path = format!("node/{}", encode(node.id.as_str()));
        self.submit(Method::PUT, &path, Form::new().file("node", &node.to_xml(self.version))).await
    }

    pub async fn synchronize(&self, pid: &Pid) -> Result<(), CallError> {
        self.submit(Method::POST, "synchronize", Form::new().field("pid", pid)).await
    }

    pub async fn is_node_authorized(&self, pid: &Pid, target: &Subject) -> Result<(), CallError> {
        let path = format!(
            "{}?targetNodeSubject={}",
            path("replicaAuthorizations", pid),
            encode(target.as_str())
        );
        self.tell(self.outgoing(Method::GET, &path)).await
    }

    pub async fn set_replication_status(
        &self,
        pid: &Pid,
        node: &NodeId,
        failure: Option<&ErrorDocument>,
    ) -> Result<(), CallError> {
        let form = Form::new().field("nodeRef", node);
        let form = match failure {
            Some(failure) => form
                .field("status", ReplicaStatus::Failed)
                .file("failure", &failure.to_xml(self.version)),
            None => form.field("status", ReplicaStatus::Completed),
        };
        self.submit(Method::PUT, &path("replicaNotifications", pid), form).await
    }
}
