//! Asking the hosts about themselves for an operator: their actors, their indexes, their view of the
//! cluster. These are needed most when a host is frozen, so no question waits long for its answer.

use std::time::Duration;

use tokio::time::timeout;

use super::indexer::handle::SearchHandle;
use super::runtime::mailboxes::Deliverable;
use super::runtime::rpc::{QUICK_REPLY_TIMEOUT, RpcClient};
use crate::cluster::Cluster;
use crate::model::reports::actors::{HostTree, Kind};
use crate::model::reports::cluster::ClusterReport;
use crate::model::reports::index::IndexStatus;
use crate::model::rpc::{AsJson, EndActor, GetClusterReport, GetIndexStatus, GetTree, HasActor};
use crate::model::unavailable::Unavailable;
use crate::types::HostName;

/// For a host that the operator has named, whose silence is an error.
const NAMED_HOST_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct HostClient {
    cluster: Cluster,
    rpc: RpcClient,
    search: SearchHandle,
}

impl HostClient {
    pub fn new(cluster: Cluster, rpc: RpcClient, search: SearchHandle) -> Self {
        Self { cluster, rpc, search }
    }

    /// Every host's actor tree, with at most `max_pids` of the pid actors whose name contains `search`.
    pub async fn trees(&self, search: &str, max_pids: usize) -> Vec<HostTree> {
        let question = GetTree { search: search.to_owned(), max_pids };
        let mut trees = Vec::new();
        for (host, reply) in self.rpc.ask_all(QUICK_REPLY_TIMEOUT, question).await {
            trees.push(match reply {
                Some(AsJson(root)) => HostTree { host, reachable: true, root },
                None => HostTree { host, reachable: false, root: None },
            });
        }
        trees
    }

    pub async fn index_statuses(&self) -> Vec<(HostName, Option<IndexStatus>)> {
        let mut statuses = Vec::new();
        for (host, reply) in self.rpc.ask_all(QUICK_REPLY_TIMEOUT, GetIndexStatus).await {
            let mut status = reply.flatten();
            // This host is not out of reach just because its gateway waits to be restarted.
            if status.is_none() && host == *self.cluster.host() {
                let reading = timeout(QUICK_REPLY_TIMEOUT, self.search.status()).await;
                status = reading.ok().and_then(Result::ok);
            }
            statuses.push((host, status));
        }
        statuses
    }

    /// The leader's report, since only the leader knows each host's lag. Failing that, this host's own.
    pub async fn cluster_report(&self) -> crate::store::Result<ClusterReport> {
        if let Some(leader) = self.cluster.leader()
            && let Some(Some(report)) =
                self.rpc.ask_within(QUICK_REPLY_TIMEOUT, &leader, GetClusterReport).await
        {
            return Ok(report);
        }
        self.cluster.report().await
    }

    /// Ends the actor of this name, and gives the host on which it ran. Without a `host`, the actor is
    /// looked for on this host first and then on all others.
    pub async fn end_actor(
        &self,
        name: &str,
        host: Option<&HostName>,
        by_panic: bool,
    ) -> Result<Option<HostName>, Unavailable> {
        let Some(host) = self.host_of_actor(name, host).await? else { return Ok(None) };
        // These two take the link with them, often before the reply has crossed it.
        let ends_the_link = name == Kind::Root.as_str() || name == Kind::Gateway.as_str();
        let message = EndActor { name: name.to_owned(), by_panic };
        let was_ended = match self.ask_named_host(&host, message).await? {
            Err(_) if ends_the_link => true,
            reply => reply?,
        };
        Ok(was_ended.then_some(host))
    }

    async fn host_of_actor(
        &self,
        name: &str,
        named_host: Option<&HostName>,
    ) -> Result<Option<HostName>, Unavailable> {
        let question = HasActor(name.to_owned());
        let first = named_host.unwrap_or(self.cluster.host());
        if self.ask_named_host(first, question.clone()).await?? {
            return Ok(Some(first.clone()));
        }
        if named_host.is_some() {
            return Ok(None);
        }
        let replies = self.rpc.ask_all(QUICK_REPLY_TIMEOUT, question).await;
        Ok(replies.into_iter().find(|(_, reply)| *reply == Some(true)).map(|(host, _)| host))
    }

    /// The outer error is the host's silence, and the inner one a link that is down or broke.
    async fn ask_named_host<M: Deliverable>(
        &self,
        host: &HostName,
        message: M,
    ) -> Result<Result<M::Reply, Unavailable>, Unavailable> {
        timeout(NAMED_HOST_TIMEOUT, self.rpc.ask(host, message))
            .await
            .map_err(|_| Unavailable::other(format_args!("the host {host} does not answer")))
    }
}
