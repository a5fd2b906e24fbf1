//! These are the tasks that wait for a Member Node, and the lanes in which they wait. `rules/work.rs`
//! derives them from records.

use serde::{Deserialize, Serialize};

use crate::types::{NodeId, Pid, Timestamp, word_enum};

word_enum!(
    /// A node's queues, most pressing first.
    Lane {
        /// Fetches that the node asked for.
        Synchronize = "synchronize",
        /// Requests whose time is up. Served even while the node is down, so that they end.
        Deadline = "deadline",
        /// Checks that are not routine, such as that of a new or doubted copy.
        Verify = "verify",
        /// Deleting a bad replica, or a copy of a deleted object.
        Delete = "delete",
        /// Telling a source about the targets of a private object.
        Brief = "brief",
        /// `systemMetadataChanged`.
        Notify = "notify",
        /// `synchronizationFailed`.
        Complain = "complain",
        /// Requests that are on record and not yet known to be delivered.
        Send = "send",
        /// Queued copies, which are still to be requested.
        Request = "request",
        /// Fetching the bytes of our own copy of a document.
        Document = "document",
        /// Fetching system metadata for a harvest.
        Fetch = "fetch",
        /// Routine checks.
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
