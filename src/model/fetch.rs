//! What is pending, or was refused, for one pid at one node.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::problem::Cause;
use super::retry::Retry;
use crate::types::{NodeId, Pid, Timestamp, excerpt};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FetchState {
    pub fetch: Option<Fetch>,
    pub refusal: Option<Refusal>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fetch {
    /// Changes with each new demand, so that a fetch under way does not settle a later one.
    pub generation: u64,
    pub reason: FetchReason,
    pub retry: Retry,
    pub last_error: Option<String>,
    /// The authoritative node has had its chance to supply the record.
    pub referred: bool,
    /// A holder whose own fetch waits for this one.
    pub awaited_by: Option<NodeId>,
}

impl Fetch {
    pub fn listed(&self) -> Option<Timestamp> {
        match self.reason {
            FetchReason::Listed(date) => Some(date),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum FetchReason {
    Listed(Timestamp),
    Synchronize,
    /// Another node lists the object and names this one as its authority.
    ReferredBy(NodeId),
    /// To see whether a refusal still stands.
    Recheck,
    /// This version on the same node says that it obsoletes the object, whose own record does not say so.
    SupersededBy(Pid),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Objection {
    pub cause: Cause,
    pub detail: String,
}

impl Objection {
    pub fn new(cause: Cause, detail: impl std::fmt::Display) -> Self {
        Self { cause, detail: excerpt(&detail.to_string(), 600) }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Refusal {
    pub objection: Objection,
    pub since: Timestamp,
    pub listed: Option<Timestamp>,
    /// A `synchronizationFailed` still to be delivered.
    pub complaint: Option<Retry>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum FetchOutcome {
    Taken,
    Refused(Objection),
    NotFound {
        wait: Duration,
    },
    Failed {
        error: String,
        wait: Duration,
    },
    /// The authoritative node should be tried first.
    Referred {
        authority: NodeId,
        wait: Duration,
    },
    Complained,
    ComplaintFailed {
        wait: Duration,
    },
    /// The node's own copy is bad, which it should hear of. Its record is not in question.
    BadOriginal(String),
    /// Refused, but tried again: the bytes may have been spoilt on the way.
    BadDocument {
        detail: String,
        wait: Duration,
    },
    /// Refused, but tried again: the reply may have been spoilt on the way.
    RefusedForNow {
        objection: Objection,
        wait: Duration,
    },
}
