//! This is what a host keeps in its Raft log besides the entries.

use openraft::alias::{LogIdOf, VoteOf};
use serde::{Deserialize, Serialize};

use super::hosts::{Fault, Sightings, Starts};
use super::raft::{ClusterId, RaftId, Types};

/// All that a host must remember beside the entries. The last one written counts.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct LogMeta {
    pub id: RaftId,
    pub cluster: Option<ClusterId>,
    pub vote: Option<VoteOf<Types>>,
    pub purged: Option<LogIdOf<Types>>,
    /// An entry known to be committed. It is noted a moment late, and never waited for.
    pub committed: Option<LogIdOf<Types>>,
    pub starts: Starts,
    pub sightings: Sightings,
    /// A fault that the files themselves do not show, and that a restart must not clear.
    pub fault: Option<Fault>,
}

impl LogMeta {
    pub fn with_new_id() -> Self {
        Self { id: fastrand::u64(1..1 << 53), ..Self::default() }
    }
}
