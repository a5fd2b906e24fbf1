//! The cluster version: which commands may be in the log, and what `apply` makes of them.
//!
//! It is part of the state, and rises only when every host supports the next one. Until then a newer
//! build writes and decides exactly as the older one does, so that hosts can be upgraded one at a time.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClusterVersion(pub u32);

impl Default for ClusterVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for ClusterVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl ClusterVersion {
    /// Every cluster begins here, whether it is new or was migrated from format 1.
    pub const FIRST: Self = Self(1);

    /// Hosts hash what they apply, dates from a wrong clock are corrected, a series is open to its
    /// submitter, and the deletion of an archived object is a change for the search index.
    pub const SELF_CHECKING: Self = Self(2);

    /// The state holds accounts, linked identities, groups and sign-in sessions, and knows which
    /// nodes have ever answered.
    pub const ACCOUNTS: Self = Self(3);

    pub const NEWEST: Self = Self::ACCOUNTS;
}
