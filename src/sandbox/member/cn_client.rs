//! The node calls its Coordinating Node through this client, which spreads the calls over the
//! hosts. The client also caches the node list, from which the node learns who its callers are.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::options::SandboxOptions;
use crate::client::{CallError, NodeClient, Transport};
use crate::trust::Trust;
use crate::types::{ErrorKind, Node, NodeList, Subject};

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct CnClient {
    /// For calls to other Member Nodes.
    pub transport: Transport,
    hosts: Vec<NodeClient>,
    /// Counts the calls, so that each starts at the next host.
    turn: AtomicUsize,
    node_list: Mutex<CachedNodeList>,
}

#[derive(Default)]
struct CachedNodeList {
    nodes: Vec<Node>,
    /// When the request for this list began. It is absent until a request has succeeded.
    requested_at: Option<Instant>,
}

/// When to fetch the node list again.
#[derive(Clone, Copy, PartialEq)]
pub enum Refetch {
    /// Whenever the cached list lacks the node that is looked for.
    OnMiss,
    /// Never: the first list is kept.
    Never,
}

impl CnClient {
    pub fn new(options: &SandboxOptions, trust: &Arc<Trust>) -> Self {
        let transport = || Transport::trusting(trust.clone());
        let hosts = options
            .cn_urls
            .iter()
            .map(|url| NodeClient::new(transport(), url.clone(), options.highest_version, TIMEOUT));
        Self {
            hosts: hosts.collect(),
            transport: transport(),
            turn: AtomicUsize::new(0),
            node_list: Mutex::default(),
        }
    }

    /// Calls the next host in turn, and goes on to the others for as long as each has an outage.
    pub async fn call<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        call: impl Fn(NodeClient) -> F,
    ) -> Result<T, CallError> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed);
        let mut outcome = Err(CallError::Unreachable("no Coordinating Node is configured".into()));
        for offset in 0..self.hosts.len() {
            outcome = call(self.hosts[(first + offset) % self.hosts.len()].clone()).await;
            if !outcome.as_ref().is_err_and(CallError::is_outage) {
                break;
            }
        }
        outcome
    }

    /// Registers the node, or updates its document if it is registered already.
    pub async fn join(&self, node: &Node) -> Result<(), CallError> {
        match self.call(async |cn| cn.register(node).await).await {
            Err(error) if error.is(ErrorKind::IdentifierNotUnique) => {
                self.call(async |cn| cn.update_node(node).await).await
            }
            other => other,
        }
    }

    /// The first node of the node list that is `wanted`.
    pub async fn find(
        &self,
        refetch: Refetch,
        wanted: impl Fn(&Node) -> bool,
    ) -> Result<Option<Node>, CallError> {
        let asked = Instant::now();
        let mut cache = self.node_list.lock().await;
        // A list that was requested while this caller waited for the lock is new enough.
        let is_fresh =
            cache.requested_at.is_some_and(|at| at >= asked || refetch == Refetch::Never);
        if !is_fresh && !cache.nodes.iter().any(&wanted) {
            let began = Instant::now();
            let NodeList(nodes) = self.call(async |cn| cn.list_nodes().await).await?;
            *cache = CachedNodeList { nodes, requested_at: Some(began) };
        }
        Ok(cache.nodes.iter().find(|node| wanted(node)).cloned())
    }

    /// The node that calls as `subject`.
    pub async fn node_of(
        &self,
        subject: &Subject,
        refetch: Refetch,
    ) -> Result<Option<Node>, CallError> {
        self.find(refetch, |node| node.subjects.iter().any(|own| own.same_as(subject))).await
    }
}
