//! These types say what is pending, or was refused, for one pid at one node.
//! `rules/harvest/fetch_state.rs` changes them.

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

/// A pending fetch of the node's system metadata.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fetch {
    /// This changes each time that the fetch is queued, so that the result of an attempt which was
    /// already under way does not end the later fetch.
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
    /// The date in the listing's entry, if that is the reason for the fetch.
    pub fn listed(&self) -> Option<Timestamp> {
        match self.reason {
            FetchReason::Listed(date) => Some(date),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum FetchReason {
    /// The node's listing has an entry of this date that is news to us.
    Listed(Timestamp),
    /// Someone has called `synchronize`.
    Synchronize,
    /// Another node lists the object and names this one as its authority.
    ReferredBy(NodeId),
    /// To see whether a refusal still stands.
    Recheck,
    /// This version on the same node says that it obsoletes the object, whose own record does not say so.
    SupersededBy(Pid),
}

/// Why a node's record was refused, in whole or in part.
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
    /// The date of the entry that was refused, so that the same entry is not fetched at every run.
    pub listed: Option<Timestamp>,
    /// A `synchronizationFailed` still to be delivered.
    pub complaint: Option<Retry>,
}

impl Refusal {
    /// Whether the node's record was refused. Otherwise this only carries the complaint about a bad
    /// original.
    pub fn is_of_record(&self) -> bool {
        self.objection.cause != Cause::BadOriginal
    }
}

/// What came of a fetch or a complaint. `wait` is the first wait of the back-off, or for `Referred` the
/// whole wait.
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
