//! These reports describe an import from another Coordinating Node. The progress is also stored, so that
//! the import can be resumed.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::types::{Subject, Timestamp};

/// How many entries of a list of failures a report shows.
pub const MAX_FAILURES_LISTED: usize = 100;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ImportProgress {
    /// What the source counted at the start.
    pub total: u64,
    /// Whether this run took up an interrupted one, and so did not compare every record itself.
    pub resumed: bool,
    pub began: Timestamp,
    pub nodes: usize,
    pub formats: usize,
    pub added: u64,
    pub updated: u64,
    pub unchanged: u64,
    /// Those of `unchanged` whose `serialVersion` here is higher.
    pub newer_here: u64,
    pub private: u64,
    /// Entries of replica lists for nodes that the source does not list.
    pub unknown_holders: u64,
    pub failed: u64,
    /// The first hundred failures.
    pub failures: Vec<String>,
    pub is_done: bool,
}

impl ImportProgress {
    pub fn done(&self) -> u64 {
        self.added + self.updated + self.unchanged + self.failed
    }
}

/// What came of the people and groups. Each run of an import reads them all, so this is not stored.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SubjectProgress {
    /// False if the source has no `listSubjects`.
    pub is_offered: bool,
    /// The source's accounts that are now here.
    pub accounts: u64,
    /// Those of `accounts` that have an e-mail address, or a linked identity.
    pub with_email: u64,
    pub with_links: u64,
    pub groups: u64,
    /// The accounts and groups that are new, or have changed at the source since the last import.
    pub changed: u64,
    /// The first hundred groups and linked identities that give nobody anything here, because a node has
    /// their subject.
    pub of_nodes: BTreeSet<Subject>,
    pub failed: u64,
    /// The first hundred failures.
    pub failures: Vec<String>,
}

/// The answer to one step of an import.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ImportStep {
    #[serde(flatten)]
    pub progress: ImportProgress,
    #[serde(default)]
    pub subjects: SubjectProgress,
}

/// The work that resuming all paused nodes would set off.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Forecast {
    pub paused_nodes: usize,
    pub new_copies: u64,
    pub new_bytes: u64,
    /// Those of `new_copies` for objects without a policy.
    pub by_default_policy: u64,
    /// Objects that would stay short of copies.
    pub unplaceable: u64,
    pub audits: u64,
    pub audit_bytes: u64,
}
