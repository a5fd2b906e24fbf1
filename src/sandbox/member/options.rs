//! How a node is set up.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::faults::{Faults, Habits};
use crate::trust::TlsFiles;
use crate::types::{ApiVersion, BaseUrl, NodeId, NodePolicy, Property, Schedule};

#[derive(Debug, Clone)]
pub struct Options {
    pub id: NodeId,
    /// For its records and the replicas that it takes.
    pub dir: PathBuf,
    /// Published as they appear, and never written to.
    pub files: Option<PathBuf>,
    pub generate: u64,
    pub listen: SocketAddr,
    pub base_url: Option<BaseUrl>,
    /// The hosts of one Coordinating Node, used in turn.
    pub cn_urls: Vec<BaseUrl>,
    pub tls: TlsFiles,
    pub highest_version: ApiVersion,
    pub habits: Habits,
    pub schedule: Schedule,
    pub replicate: bool,
    pub policy: NodePolicy,
    pub properties: Vec<Property>,
    /// The `numberReplicas` of what it publishes. Absent, objects get no policy.
    pub replicas: Option<i32>,
    pub faults: Faults,
    /// Serve `/sandbox/…` to callers on loopback.
    pub control: bool,
}
