//! This report gives the health of the federation at a glance, for `d1cn status`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::index::IndexStatus;
use crate::model::problem::Cause;
use crate::model::work::Lane;
use crate::types::{HostName, NodeId};

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub node: NodeId,
    pub host: HostName,
    pub leader: Option<HostName>,
    /// False if this host cannot reach a majority, so that its figures may be old.
    pub current: bool,
    pub writable: bool,
    /// What is wrong with this host's own data or clock, if that keeps it from its work.
    #[serde(default)]
    pub unfit: Option<String>,
    /// Whether any object is lost or stranded.
    pub at_risk: bool,
    pub objects: Objects,
    pub nodes: Nodes,
    pub audit: Audit,
    pub index: IndexStatus,
    pub backlog: BTreeMap<Lane, u64>,
    pub paused: Vec<String>,
    pub problems: BTreeMap<Cause, u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Objects {
    pub total: u64,
    pub safe: u64,
    pub short: u64,
    pub one_copy: u64,
    /// Those of `one_copy` with no second copy on its way.
    pub stranded: u64,
    pub lost: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Nodes {
    pub approved: usize,
    pub down: usize,
    pub awaiting_approval: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Audit {
    pub copies: u64,
    pub never_verified: u64,
    pub overdue: u64,
}
