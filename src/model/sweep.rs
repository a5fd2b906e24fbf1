//! A sweep is a pass of the planner over many records. Its cursor is stored, so it goes on after a
//! restart.

use serde::{Deserialize, Serialize};

use crate::types::NodeId;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SweepScope {
    /// Objects that are short of copies and had no node to turn to.
    Waiting,
    /// Objects with work at the node that another node, or nobody, may have to finish.
    QueuedOn(NodeId),
    /// Objects that have an entry for the node in their replica list.
    HeldBy(NodeId),
    All,
    /// All objects, at a slower pace.
    Routine,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sweep {
    pub scope: SweepScope,
    /// The key to go on from.
    pub cursor: Vec<u8>,
    /// The sweep was started again while under way, so another pass follows this one.
    pub again: bool,
}
