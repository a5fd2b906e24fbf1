//! The tasks that wait for a Member Node, and the lanes in which they wait.

use serde::{Deserialize, Serialize};

use crate::types::{NodeId, Pid, Timestamp, word_enum};

word_enum!(
    /// A node's queues, most pressing first.
    Lane {
        /// Fetches that the node asked for.
        Synchronize = "synchronize",
        /// Requests whose time is up. Served even while the node is down, so that they end.
        Deadline = "deadline",
        Verify = "verify",
        Delete = "delete",
        /// Telling a source about the targets of a private object.
        Brief = "brief",
        Notify = "notify",
        /// `synchronizationFailed`.
        Complain = "complain",
        /// Requests that are on record and not yet known to be delivered.
        Send = "send",
        Request = "request",
        Document = "document",
        Fetch = "fetch",
        Audit = "audit",
    }
);

/// One thing to do at one node about one object.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub node: NodeId,
    pub lane: Lane,
    /// The source of a queued copy, so that a busy source holds up only its own.
    pub source: Option<NodeId>,
    pub due: Timestamp,
    pub pid: Pid,
}
