//! An event says what happened to an object or a node. Events make up DataONE's log and each object's
//! history, and are sent to watchers.

use serde::{Deserialize, Serialize};

use crate::types::{ApiVersion, NodeId, Pid, Subject, Timestamp, excerpt, word_enum};

word_enum!(
    /// A kind that DataONE's log has a word for is named by that word.
    EventKind {
        Registered = "create",
        Changed = "update",
        Deleted = "delete",
        Refused = "synchronization_failed",
        CopyQueued = "replica_queued",
        CopyRequested = "replica_requested",
        CopyReported = "replica_reported",
        CopyVerified = "replicate",
        CopyFailed = "replication_failed",
        CopyInvalidated = "replica_invalidated",
        CopyRestored = "replica_restored",
        CopyRemoved = "replica_removed",
        AuditFailed = "audit_failed",
        NodeChanged = "node_changed",
        Operator = "operator_action",
        /// Never stored: it tells a watcher that it has missed some.
        Expired = "events_expired",
        /// An account, a link or a group has changed. Only admins see it.
        IdentityChanged = "identity_changed",
    }
);

impl EventKind {
    /// v1's log allows only its own seven words.
    pub fn exists_in(self, version: ApiVersion) -> bool {
        use EventKind::{Changed, CopyFailed, CopyVerified, Deleted, Refused, Registered};
        version == ApiVersion::V2
            || matches!(self, Registered | Changed | Deleted | Refused | CopyVerified | CopyFailed)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub at: Timestamp,
    pub kind: EventKind,
    pub pid: Option<Pid>,
    pub node: Option<NodeId>,
    /// The caller, when a call caused it.
    pub subject: Option<Subject>,
    pub detail: String,
}

/// An event as watchers get it.
#[derive(Debug, Serialize)]
pub struct Published<'a> {
    pub id: u64,
    pub time: Timestamp,
    pub event: EventKind,
    pub identifier: Option<&'a Pid>,
    pub node: Option<&'a NodeId>,
    pub subject: Option<&'a Subject>,
    pub detail: &'a str,
}

impl Event {
    pub fn published(&self, id: u64) -> Published<'_> {
        Published {
            id,
            time: self.at,
            event: self.kind,
            identifier: self.pid.as_ref(),
            node: self.node.as_ref(),
            subject: self.subject.as_ref(),
            detail: &self.detail,
        }
    }

    pub fn new(kind: EventKind, at: Timestamp, detail: &str) -> Self {
        Self { at, kind, pid: None, node: None, subject: None, detail: excerpt(detail, 600) }
    }

    pub fn about(self, pid: &Pid) -> Self {
        Self { pid: Some(pid.clone()), ..self }
    }

    pub fn on(self, node: &NodeId) -> Self {
        Self { node: Some(node.clone()), ..self }
    }
}
