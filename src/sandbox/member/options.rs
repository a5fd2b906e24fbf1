//! These options say how a sandbox node is set up. `d1cn member` and the demo fill them in.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::faults::{Faults, Habits};
use crate::trust::TlsFiles;
use crate::types::{ApiVersion, BaseUrl, NodeId, NodePolicy, Property, Schedule};

#[derive(Debug, Clone)]
pub struct SandboxOptions {
    pub id: NodeId,
    /// Where the node keeps its records and the replicas that it takes.
    pub dir: PathBuf,
    /// A folder whose files are published as they appear. The node never writes to it.
    pub files: Option<PathBuf>,
    /// How many made-up objects to publish.
    pub generate: u64,
    pub listen: SocketAddr,
    /// The URL to register, if not that of the listener.
    pub base_url: Option<BaseUrl>,
    /// The hosts of one Coordinating Node, used in turn.
    pub cn_urls: Vec<BaseUrl>,
    pub tls: TlsFiles,
    pub highest_version: ApiVersion,
    pub habits: Habits,
    /// When the node asks to be harvested.
    pub schedule: Schedule,
    /// Whether the node takes replicas.
    pub replicate: bool,
    /// Which replicas the node takes.
    pub policy: NodePolicy,
    pub properties: Vec<Property>,
    /// The `numberReplicas` of the objects that it publishes. If absent, they get no policy.
    pub replicas: Option<i32>,
    pub faults: Faults,
    /// Serve `/sandbox/…` to callers on loopback.
    pub control: bool,
}
