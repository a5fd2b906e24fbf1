//! Sending a message of `model/rpc.rs` to an actor on any host, this one included.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::mailboxes::{Deliverable, Mailboxes};
use crate::cluster::Cluster;
use crate::model::unavailable::Unavailable;
use crate::types::HostName;

/// For a message that is answered from memory, so that its sender does not hang on a frozen host.
pub const QUICK_REPLY_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Clone)]
pub struct RpcClient {
    cluster: Cluster,
    mailboxes: Arc<Mailboxes>,
}

impl RpcClient {
    pub fn new(cluster: Cluster, mailboxes: Arc<Mailboxes>) -> Self {
        Self { cluster, mailboxes }
    }

    /// A message for this host is handed over as it is, without being encoded.
    pub async fn ask<M: Deliverable>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<M::Reply, Unavailable> {
        if host == self.cluster.host() {
            self.mailboxes.ask(message).await
        } else {
            // This future is large, and would make every local call take as much memory.
            Box::pin(self.cluster.call_actor(host, message)).await
        }
    }

    /// The reply, unless none came within `limit`.
    pub async fn ask_within<M: Deliverable>(
        &self,
        limit: Duration,
        host: &HostName,
        message: M,
    ) -> Option<M::Reply> {
        timeout(limit, self.ask(host, message)).await.ok()?.ok()
    }

    /// Every host of the cluster, each with its reply if that came within `limit`.
    pub async fn ask_all<M: Deliverable + Clone>(
        &self,
        limit: Duration,
        message: M,
    ) -> Vec<(HostName, Option<M::Reply>)> {
        let hosts = match self.cluster.report().await {
            Ok(report) => report.hosts.into_iter().map(|entry| entry.host).collect(),
            Err(_) => vec![self.cluster.host().clone()],
        };
        let mut asking = Vec::new();
        for host in hosts {
            let message = message.clone();
            asking.push(async move {
                let reply = self.ask_within(limit, &host, message).await;
                (host, reply)
            });
        }
        join_all(asking).await
    }
}
