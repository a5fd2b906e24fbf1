//! The way to a node's member actor, on whichever host it runs.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::actors::runtime::rpc::{QUICK_REPLY_TIMEOUT, RpcClient};
use crate::cluster::Cluster;
use crate::model::rpc::{AuditCopies, Reread};
use crate::model::unavailable::Unavailable;
use crate::types::{HostName, NodeId, Pid};

const REREAD_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct MemberClient {
    cluster: Cluster,
    rpc: RpcClient,
}

impl MemberClient {
    pub fn new(cluster: Cluster, rpc: RpcClient) -> Self {
        Self { cluster, rpc }
    }

    fn host_of(&self, node: &NodeId) -> Option<HostName> {
        let registry = self.cluster.store().cached().registry;
        Some(registry.assignment.nodes.get(node)?.host.clone())
    }

    /// Has the node's own record of a pid read and merged. When this returns, this host has the result.
    pub async fn reread(&self, node: &NodeId, pid: &Pid) -> Result<(), Unavailable> {
        let message = Reread { node: node.clone(), pid: pid.clone() };
        let attempts = async {
            loop {
                if let Some(host) = self.host_of(node)
                    && let Ok(Some(outcome)) = self.rpc.ask(&host, message.clone()).await
                {
                    return self.cluster.caught_up_to(outcome?).await;
                }
                // The actor is moving to another host, restarting, or has no room just now.
                sleep(RETRY_INTERVAL).await;
            }
        };
        timeout(REREAD_TIMEOUT, attempts)
            .await
            .map_err(|_| Unavailable::other("the node's own record could not be read in time"))?
    }

    /// Hands routine checks to the actor. Gives the rows of all checks that it holds, if it replied.
    pub async fn order_checks(&self, node: &NodeId, checks: Vec<(u64, Pid)>) -> Option<Vec<u64>> {
        let host = self.host_of(node)?;
        let message = AuditCopies { node: node.clone(), checks };
        self.rpc.ask_within(QUICK_REPLY_TIMEOUT, &host, message).await?
    }
}
