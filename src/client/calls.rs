//! The methods of DataONE's API that we call on other nodes.

use std::sync::Arc;
use std::time::Duration;

use hyper::Method;

use super::CallError;
use super::form::Form;
use super::gate::{Gate, Priority};
use super::reply::Reply;
use super::send::Outgoing;
use super::transport::Transport;
use crate::model::settings::transfer_allowance;
use crate::rules::harvest::windows::ListingQuery;
use crate::store::BlockingPool;
use crate::types::url::encode;
use crate::types::xml::{FromXml, ToXml, XmlError};
use crate::types::{
    AccessPart, AccessPolicy, Algorithm, ApiVersion, BaseUrl, Checksum, ComplaintDocument,
    ErrorDocument, FormatList, Hasher, Node, NodeId, NodeList, ObjectList, Pid, ReplicaStatus,
    Subject, SubjectInfo, SystemMetadata, Timestamp, Window,
};

static PARSERS: BlockingPool = BlockingPool::new("parser", 2);

const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_LIST_BYTES: usize = 16 << 20;
/// Larger documents are parsed off the async threads.
const MAX_INLINE_PARSE_BYTES: usize = 32 << 10;
/// For a reply that should be a checksum, or nothing.
const MAX_SHORT_BODY_BYTES: usize = 64 << 10;
/// How often a call is made while the node answers 429. Each further try comes after a pause and at
/// a lower rate.
const MAX_TRIES_WHEN_THROTTLED: u32 = 4;

/// Calls one node, at one version of the API.
#[derive(Clone)]
pub struct NodeClient {
    pub transport: Transport,
    pub base_url: BaseUrl,
    pub version: ApiVersion,
    pub timeout: Duration,
    /// Without a gate, no limit applies, and a 429 is not tried again.
    pub gate: Option<Arc<Gate>>,
    pub priority: Priority,
}

/// What a node gives as an object's system metadata.
pub enum NodeRecord {
    Whole(Box<SystemMetadata>),
    /// It is this object's record, but breaks the schema. Its access policy may still be readable.
    Invalid {
        flaw: String,
        access: Option<AccessPolicy>,
    },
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

    /// Adds the next bytes. Returns false once there are more than the object should have.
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
    parse_with(reply, limit, T::from_xml).await
}

async fn parse_with<T: Send + 'static>(
    mut reply: Reply,
    limit: usize,
    read: fn(&[u8]) -> Result<T, XmlError>,
) -> Result<T, CallError> {
    let bytes = reply.bytes(limit).await?;
    let may_be_maintenance_page =
        reply.is_labelled_html() || reply.has_page_body() || bytes.trim_ascii().is_empty();
    let parsed = if bytes.len() <= MAX_INLINE_PARSE_BYTES {
        read(&bytes)
    } else {
        match PARSERS.spawn(move || read(&bytes)).await {
            Ok(parsed) => parsed,
            Err(cause) if cause.is_panic() => return Err(CallError::Malformed(cause.to_string())),
            Err(_) => return Err(CallError::HeldBack),
        }
    };
    match parsed {
        Ok(value) => Ok(value),
        // Most likely the node is under maintenance for a while, and the document is not at fault.
        Err(_) if may_be_maintenance_page => Err(CallError::web_page()),
        Err(cause) => Err(CallError::Malformed(cause.to_string())),
    }
}

async fn success(reply: Reply) -> Result<Reply, CallError> {
    if (200..300).contains(&reply.status) { Ok(reply) } else { Err(reply.into_error().await) }
}

/// Reads system metadata as far as it can be read, and gives the pid that it is for.
fn read_record(bytes: &[u8]) -> Result<(Pid, NodeRecord), XmlError> {
    match SystemMetadata::from_xml(bytes) {
        Ok(meta) => Ok((meta.pid.clone(), NodeRecord::Whole(Box::new(meta)))),
        Err(flaw) => match AccessPart::from_xml(bytes) {
            Ok(AccessPart { pid, access }) => {
                Ok((pid, NodeRecord::Invalid { flaw: flaw.to_string(), access: access.ok() }))
            }
            Err(_) => Err(flaw),
        },
    }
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
        let Some(gate) = &self.gate else {
            return success(self.transport.send(outgoing).await?).await;
        };
        let outcome = self.call_through(gate, outgoing).await;
        // A ping may take two calls, so `ping` itself tells the breaker how it went.
        if self.priority == Priority::Monitor {
            return outcome;
        }
        match &outcome {
            Ok(reply) if !reply.is_labelled_html() => gate.succeeded(),
            Err(error @ CallError::Unreachable(_)) => gate.failed(error),
            Err(error) if error.is_outage() => gate.one_call_failed(error),
            _ => {}
        }
        outcome
    }

    /// Makes the call within the node's limits, and makes it again if the node answers 429.
    async fn call_through(&self, gate: &Arc<Gate>, outgoing: Outgoing) -> Result<Reply, CallError> {
        let mut tries = 0;
        loop {
            gate.wait_for_url(&outgoing.url).await;
            // A repeated call goes first: it has waited its turn once, and its answer tells whether
            // the rate was the cause of the 429.
            let is_urgent = tries > 0 && self.priority != Priority::Monitor;
            let priority = if is_urgent { Priority::Urgent } else { self.priority };
            let permit = gate.enter(priority).await?;
            let mut reply = self.transport.send_with(outgoing.clone(), Some(&permit)).await?;
            tries += 1;
            if reply.status == 429 {
                gate.slow_down(&outgoing.url, reply.retry_after());
            } else {
                gate.was_not_throttled(&outgoing.url);
            }
            if reply.status != 429 || tries == MAX_TRIES_WHEN_THROTTLED {
                reply.permit = Some(permit);
                return success(reply).await;
            }
            // A connection can be used again only if its reply was read to the end.
            let _ = reply.bytes(MAX_SHORT_BODY_BYTES).await;
        }
    }

    async fn get(&self, path: &str) -> Result<Reply, CallError> {
        self.call(self.outgoing(Method::GET, path)).await
    }

    /// As `acknowledged`, for a caller that has no use for the reply's headers.
    async fn tell(&self, outgoing: Outgoing) -> Result<(), CallError> {
        self.acknowledged(outgoing).await?;
        Ok(())
    }

    /// Makes a call whose status is its whole answer. The body is read only to see whether a
    /// maintenance page stands in for the node.
    async fn acknowledged(&self, outgoing: Outgoing) -> Result<Reply, CallError> {
        let mut reply = self.call(outgoing).await?;
        let _ = reply.bytes(MAX_SHORT_BODY_BYTES).await;
        if reply.has_page_body() { Err(CallError::web_page()) } else { Ok(reply) }
    }

    async fn submit(&self, method: Method, path: &str, form: Form) -> Result<(), CallError> {
        let (content_type, body) = form.finish();
        self.tell(self.outgoing(method, path).with_body(content_type, body)).await
    }

    /// Finds out whether the node is up, and tells its breaker. Returns the time by the node's
    /// clock.
    pub async fn ping(&self) -> Result<Option<Timestamp>, CallError> {
        let probe = self.with_priority(Priority::Monitor);
        let outcome = match probe.acknowledged(self.outgoing(Method::GET, "monitor/ping")).await {
            Ok(reply) => Ok(reply.node_time()),
            // A node may refuse us its ping and still serve us, so a listing is tried too. A node
            // that refuses both is of no more use than one that is down.
            Err(error) if error.status().is_some_and(|it| it == 429 || !error.is_outage()) => {
                // The window starts now, since counting all its objects would cost a large node
                // seconds.
                let window = Window { from: Some(Timestamp::now()), to: None };
                let total_only = ListingQuery { window, start: 0, count: 0 };
                match probe.list_objects(total_only).await {
                    Ok((_, clock)) => Ok(clock),
                    Err(CallError::HeldBack) => Err(CallError::HeldBack),
                    Err(_) => Err(error),
                }
            }
            Err(error) => Err(error),
        };
        match (&self.gate, &outcome) {
            (None, _) | (_, Err(CallError::HeldBack)) => {}
            (Some(gate), Ok(_)) => gate.succeeded(),
            (Some(gate), Err(error)) => gate.failed(error),
        }
        outcome
    }

    /// One page of the node's listing, and the time by the node's clock.
    pub async fn list_objects(
        &self,
        query: ListingQuery,
    ) -> Result<(ObjectList, Option<Timestamp>), CallError> {
        let mut path = format!("object?start={}&count={}", query.start, query.count);
        for (name, date) in [("fromDate", query.window.from), ("toDate", query.window.to)] {
            if let Some(date) = date {
                path.push_str(&format!("&{name}={date}"));
            }
        }
        let reply = self.get(&path).await?;
        let clock = reply.node_time();
        Ok((parse(reply, MAX_LIST_BYTES).await?, clock))
    }

    /// False only if the node's listing for this identifier is whole, and lacks it. A node that
    /// does not know the filter lists everything, which settles the question only if that fits in
    /// `page_size`.
    pub async fn may_list(&self, pid: &Pid, page_size: u32) -> Result<bool, CallError> {
        let path = format!("object?start=0&count={page_size}&identifier={}", encode(pid.as_str()));
        let page: ObjectList = parse(self.get(&path).await?, MAX_LIST_BYTES).await?;
        let is_whole = page.objects.len() as u64 >= page.total;
        Ok(!is_whole || page.objects.iter().any(|entry| entry.pid == *pid))
    }

    pub async fn system_metadata(&self, pid: &Pid) -> Result<SystemMetadata, CallError> {
        match self.record(pid).await? {
            NodeRecord::Whole(meta) => Ok(*meta),
            NodeRecord::Invalid { flaw, .. } => Err(CallError::Malformed(flaw)),
        }
    }

    pub async fn record(&self, pid: &Pid) -> Result<NodeRecord, CallError> {
        let reply = self.get(&path("meta", pid)).await?;
        let (named, record) = parse_with(reply, MAX_RECORD_BYTES, read_record).await?;
        if named != *pid {
            return Err(CallError::Malformed(format!("the system metadata is that of {named}")));
        }
        Ok(record)
    }

    /// The record of the version that the node takes to be the newest.
    pub async fn head_of(&self, series: &Pid) -> Result<SystemMetadata, CallError> {
        parse(self.get(&path("meta", series)).await?, MAX_RECORD_BYTES).await
    }

    pub async fn object(&self, pid: &Pid) -> Result<Reply, CallError> {
        self.get(&path("object", pid)).await
    }

    pub async fn replica(&self, pid: &Pid) -> Result<Reply, CallError> {
        self.get(&path("replica", pid)).await
    }

    /// Has the node compute a checksum. It reads the whole object first, so the wait grows with
    /// `size`.
    pub async fn checksum(
        &self,
        pid: &Pid,
        algorithm: &Algorithm,
        size: u64,
    ) -> Result<Checksum, CallError> {
        let path =
            format!("{}?checksumAlgorithm={}", path("checksum", pid), encode(algorithm.as_str()));
        let reading_time = (transfer_allowance(size) / 10).min(Duration::from_secs(86_400));
        let timeout = self.timeout + reading_time;
        let reply = self.call(Outgoing { timeout, ..self.outgoing(Method::GET, &path) }).await?;
        parse(reply, MAX_SHORT_BODY_BYTES).await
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

    pub async fn synchronization_failed(
        &self,
        message: &ComplaintDocument,
    ) -> Result<(), CallError> {
        let form = Form::new().file("message", &message.to_xml(self.version));
        self.submit(Method::POST, "error", form).await
    }

    pub async fn delete(&self, pid: &Pid) -> Result<(), CallError> {
        self.tell(self.outgoing(Method::DELETE, &path("object", pid))).await
    }

    pub async fn list_nodes(&self) -> Result<NodeList, CallError> {
        parse(self.get("node").await?, MAX_LIST_BYTES).await
    }

    pub async fn list_formats(&self) -> Result<FormatList, CallError> {
        parse(self.get("formats").await?, MAX_LIST_BYTES).await
    }

    /// One page of all the people and groups that a Coordinating Node knows.
    pub async fn list_subjects(&self, start: u64, count: u64) -> Result<SubjectInfo, CallError> {
        parse(self.get(&format!("accounts?start={start}&count={count}")).await?, MAX_LIST_BYTES)
            .await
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
