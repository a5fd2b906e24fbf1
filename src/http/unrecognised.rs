//! Remembers which Member Nodes seem to call this host without a certificate that it accepts.
//!
//! Such a node is served as `public`, so most of its calls work and the rest fail in its own log only.
//! Nothing here is proved, since anyone can name a node. So it is only shown to the operator, is kept
//! in memory, and has at most one entry for each registered node.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::types::NodeId;

const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
const MIN_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Java offers a certificate only if the server names its issuer, so we never see why none came.
pub const NO_CERTIFICATE: &str = "the call came without a client certificate. If the caller has one, tls.ca probably lacks its issuer: Java and Metacat then send none, even if tls.ca holds the root above an intermediate authority";

#[derive(Default)]
pub struct UnrecognisedNodes {
    /// The time and the cause of each node's latest such call.
    latest: Mutex<BTreeMap<NodeId, (Instant, String)>>,
    last_logged: Mutex<Option<Instant>>,
}

impl UnrecognisedNodes {
    /// Notes a call that was refused for want of a certificate. `node` is the one that it speaks for, if
    /// it names a registered one.
    pub fn note(&self, node: Option<&NodeId>, method: &str, cause: &str) {
        if let Some(node) = node {
            let mut latest = self.latest.lock();
            latest.retain(|_, (at, _)| at.elapsed() < REMEMBERED_FOR);
            let detail = format!("{method} was called in its name, and {cause}");
            latest.insert(node.clone(), (Instant::now(), detail));
        }
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|at| at.elapsed() >= MIN_LOG_INTERVAL) {
            *last_logged = Some(Instant::now());
            let node = node.map(NodeId::as_str);
            tracing::warn!(node, method, cause, "a caller was not recognised");
        }
    }

    /// Forgets the nodes that have now been recognised.
    pub fn forget(&self, is_recognised: impl Fn(&NodeId) -> bool) {
        self.latest.lock().retain(|node, _| !is_recognised(node));
    }

    /// Each node with what was wrong with its call.
    pub fn recent(&self) -> Vec<(NodeId, String)> {
        let latest = self.latest.lock();
        let recent = latest.iter().filter(|(_, (at, _))| at.elapsed() < REMEMBERED_FOR);
        recent.map(|(node, (_, detail))| (node.clone(), detail.clone())).collect()
    }
}
