//! Sweeps: passes of the planner over many records, which go on after a restart.

use serde::{Deserialize, Serialize};

use crate::types::NodeId;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SweepScope {
    /// Objects that are short of copies and had no node to turn to.
    Waiting,
    /// Objects with work at the node that another node, or nobody, may have to finish.
    QueuedOn(NodeId),
    HeldBy(NodeId),
    All,
    /// All objects, unhurried.
    Routine,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sweep {
    pub scope: SweepScope,
    /// The key to go on from.
    pub cursor: Vec<u8>,
    /// It was triggered again while under way.
    pub again: bool,
}
