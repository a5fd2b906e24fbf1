//! These are an honest node's replies to the calls that only read.

use std::cmp::Reverse;

use super::node::{Habits, MemberNode, Method, StoredObject};
use crate::http::params::Params;
use crate::types::xml::ToXml;
use crate::types::{
    Algorithm, ApiVersion, DetailCode, ErrorDocument, ErrorKind, NodeId, ObjectInfo, ObjectList,
    Pid, Timestamp,
};

/// A request that has reached a modelled node.
pub struct IncomingCall {
    /// The node that is called.
    pub node: NodeId,
    pub method: Method,
    pub pid: Option<Pid>,
    pub params: Params,
}

impl IncomingCall {
    pub fn algorithm(&self) -> Algorithm {
        self.params.required("checksumAlgorithm").unwrap()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct ModelledReply {
    pub status: u16,
    pub content_type: &'static str,
    pub body: Vec<u8>,
    /// The connection ends before the length that the head promised.
    pub is_broken_off: bool,
}

impl ModelledReply {
    fn new(status: u16, content_type: &'static str, body: Vec<u8>) -> Self {
        Self { status, content_type, body, is_broken_off: false }
    }

    pub fn ok() -> Self {
        Self::new(200, "text/plain", b"OK".to_vec())
    }

    pub fn bytes(body: Vec<u8>) -> Self {
        Self::new(200, "application/octet-stream", body)
    }

    pub fn xml(document: &impl ToXml, from: &MemberNode) -> Self {
        Self::new(200, "text/xml", document.to_xml(from.version()))
    }

    pub fn web_page(status: u16) -> Self {
        let page = b"<!DOCTYPE html><html><body>We will be back shortly.</body></html>";
        Self::new(status, "text/html", page.to_vec())
    }

    pub fn exception(kind: ErrorKind) -> Self {
        let error = kind.because("so says the node");
        let document =
            ErrorDocument { error, detail_code: DetailCode::UNSPECIFIED, pid: None, node: None };
        Self::new(kind.status(), "text/xml", document.to_xml(ApiVersion::V2))
    }
}

impl MemberNode {
    /// The honest reply to a call, and the pids that the reply speaks of.
    pub fn read(&self, call: &IncomingCall) -> (ModelledReply, Vec<Pid>) {
        if call.method == Method::ListObjects {
            return self.list(call, Timestamp::MAX);
        }
        let stored = call.pid.as_ref().and_then(|id| match call.method {
            Method::GetSystemMetadata => self.find(id),
            _ => self.objects.get(id),
        });
        let reply = match (call.method, stored) {
            (Method::GetSystemMetadata, Some(stored)) => self.system_metadata(stored),
            (Method::GetChecksum, Some(stored)) => self.checksum(stored, &call.algorithm()),
            (Method::Get | Method::GetReplica, Some(stored)) => match &stored.bytes {
                Some(bytes) => {
                    // GMN announces the size that it has on record, whatever the file's is.
                    let is_truncated = (bytes.len() as u64) < stored.stored_size;
                    let is_broken_off = self.habits == Habits::Gmn && is_truncated;
                    ModelledReply { is_broken_off, ..ModelledReply::bytes(bytes.clone()) }
                }
                None => self.lost_file(),
            },
            (
                Method::GetSystemMetadata | Method::GetChecksum | Method::Get | Method::GetReplica,
                None,
            ) => ModelledReply::exception(ErrorKind::NotFound),
            _ => ModelledReply::ok(),
        };
        (reply, Vec::from_iter(call.pid.clone()))
    }

    fn lost_file(&self) -> ModelledReply {
        match self.habits {
            Habits::Gmn => ModelledReply::web_page(500),
            _ => ModelledReply::exception(ErrorKind::NotFound),
        }
    }

    fn system_metadata(&self, stored: &StoredObject) -> ModelledReply {
        let mut reply = ModelledReply::xml(&stored.meta, self);
        if stored.is_garbled {
            let text = String::from_utf8(reply.body).unwrap();
            reply.body = text.replace("<dateUploaded>", "<dateUploaded>around ").into_bytes();
        }
        reply
    }

    fn checksum(&self, stored: &StoredObject, algorithm: &Algorithm) -> ModelledReply {
        let is_basic = matches!(algorithm, Algorithm::Md5 | Algorithm::Sha1);
        match (self.habits, &stored.bytes, algorithm.hasher()) {
            (Habits::Mnlite, ..) => ModelledReply::xml(&stored.meta.checksum, self),
            (Habits::Gmn, ..) if !is_basic => ModelledReply::exception(ErrorKind::InvalidRequest),
            (_, Some(bytes), Some(hasher)) => ModelledReply::xml(&hasher.of(bytes), self),
            (_, Some(_), None) => ModelledReply::exception(ErrorKind::ServiceFailure),
            (_, None, _) => self.lost_file(),
        }
    }

    /// A page of the listing as it was at `as_of`, as far as the node remembers, and the page's
    /// pids.
    pub fn list(&self, call: &IncomingCall, as_of: Timestamp) -> (ModelledReply, Vec<Pid>) {
        let window = call.params.window().unwrap();
        let (start, count) = call.params.slice(1000).unwrap();
        let stored_by_then = self.objects.values().filter(|it| it.stored_at <= as_of);
        let records = stored_by_then.map(|stored| match &stored.earlier_meta {
            Some(earlier) if stored.meta.modified > Some(as_of) => earlier,
            _ => &stored.meta,
        });
        let mut entries: Vec<ObjectInfo> =
            records.map(ObjectInfo::from).filter(|it| window.contains(it.modified)).collect();
        match self.habits {
            Habits::Metacat => entries.sort_by_key(|entry| Reverse(entry.modified)),
            _ => entries.sort_by_key(|entry| entry.modified),
        }
        let total = entries.len() as u64;
        if self.habits == Habits::Gmn && start > 0 && start >= total {
            return (ModelledReply::exception(ErrorKind::InvalidRequest), Vec::new());
        }
        let objects: Vec<_> = entries.into_iter().skip(start as usize).take(count).collect();
        let pids = objects.iter().map(|entry| entry.pid.clone()).collect();
        (
            ModelledReply::xml(&ObjectList { start, total, objects, unreadable: Vec::new() }, self),
            pids,
        )
    }
}
