//! These are the types that openraft stores and sends for us.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::command::{EncodedCommand, Receipt};
use super::version::ClusterVersion;
use crate::types::HostName;

/// A random number, drawn when a log is made. A host that loses its log comes back as a new Raft member.
pub type RaftId = u64;
/// The id of the host that founded the cluster.
pub type ClusterId = u64;

/// The name and address of a Raft member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub name: HostName,
    /// Empty for a host that began alone.
    pub address: String,
}

/// Commands that were proposed at the same time share one log entry.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Batch {
    /// The cluster version by which they are encoded.
    pub version: ClusterVersion,
    pub commands: Vec<EncodedCommand>,
}

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} commands", self.commands.len())
    }
}

openraft::declare_raft_types!(pub Types: D = Batch, R = Vec<Receipt>, NodeId = RaftId, Node = Peer);
