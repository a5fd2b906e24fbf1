//! This is the actor tree, as `GET /debug/actors` gives it.

use serde::{Deserialize, Serialize};

use crate::types::{HostName, Timestamp, word_enum};

#[derive(Debug, Serialize, Deserialize)]
pub struct Trees {
    pub hosts: Vec<HostTree>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HostTree {
    pub host: HostName,
    pub reachable: bool,
    pub root: Option<ActorView>,
}

word_enum!(Kind {
    Root = "root",
    Gateway = "gateway",
    PidRouter = "pid_router",
    Pid = "pid",
    Planner = "planner",
    AuditScheduler = "audit_scheduler",
    Members = "members",
    Member = "member",
    Harvester = "harvester",
    Notifier = "notifier",
    Webhook = "webhook",
    Assigner = "assigner",
    Janitor = "janitor",
    Indexer = "indexer",
});

word_enum!(ActorStatus { Running = "running", Busy = "busy", Restarting = "restarting", Stopping = "stopping" });

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ActorView {
    pub name: String,
    pub kind: Kind,
    pub status: ActorStatus,
    pub mailbox: u64,
    pub handled: u64,
    pub restarts: u64,
    pub last_failure: Option<ActorFailure>,
    pub state: serde_json::Value,
    pub children: Vec<ActorView>,
    /// Children left out to keep the view small.
    pub more_children: usize,
}

impl ActorView {
    /// This actor and all below it.
    pub fn walk(&self) -> Vec<&Self> {
        [self].into_iter().chain(self.children.iter().flat_map(Self::walk)).collect()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ActorFailure {
    pub at: Timestamp,
    pub cause: String,
}
