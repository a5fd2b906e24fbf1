//! The node's side of its Coordinating Node: calling it, and knowing from it who is who.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::options::Options;
use crate::client::{CallError, NodeClient, Transport};
use crate::trust::Trust;
use crate::types::{ErrorKind, Node, NodeList, Subject};

const TIMEOUT: Duration = Duration::from_secs(20);

pub struct CnClient {
    pub transport: Transport,
    hosts: Vec<NodeClient>,
    turn: AtomicUsize,
    /// The node list, and when it was last asked for.
    nodes: Mutex<(Arc<Vec<Node>>, Option<Instant>)>,
}

impl CnClient {
    pub fn new(options: &Options, trust: &Arc<Trust>) -> Self {
        let transport = || Transport::trusting(trust.clone());
        let hosts = options
            .cn_urls
            .iter()
            .map(|url| NodeClient::new(transport(), url.clone(), options.highest_version, TIMEOUT));
        Self {
            hosts: hosts.collect(),
            transport: transport(),
            turn: AtomicUsize::new(0),
            nodes: Mutex::default(),
        }
    }

    /// Tries the next host in turn, and the others if that one is out.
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

    pub async fn join(&self, node: &Node) -> Result<(), CallError> {
        match self.call(async |cn| cn.register(node).await).await {
            Err(error) if error.is(ErrorKind::IdentifierNotUnique) => {
                self.call(async |cn| cn.update_node(node).await).await
            }
            other => other,
        }
    }

    /// The first node that fits, from a list that is fetched anew if `may_refresh` and none does.
    pub async fn find(
        &self,
        may_refresh: bool,
        wanted: impl Fn(&Node) -> bool,
    ) -> Result<Option<Node>, CallError> {
        let asked = Instant::now();
        let mut nodes = self.nodes.lock().await;
        let is_fresh = nodes.1.is_some_and(|fetched| fetched >= asked || !may_refresh);
        if !is_fresh && !nodes.0.iter().any(&wanted) {
            let began = Instant::now();
            let NodeList(list) = self.call(async |cn| cn.list_nodes().await).await?;
            *nodes = (Arc::new(list), Some(began));
        }
        Ok(nodes.0.iter().find(|node| wanted(node)).cloned())
    }

    pub async fn node_of(
        &self,
        subject: &Subject,
        may_refresh: bool,
    ) -> Result<Option<Node>, CallError> {
        self.find(may_refresh, |node| node.subjects.iter().any(|own| own.same_as(subject))).await
    }
}
