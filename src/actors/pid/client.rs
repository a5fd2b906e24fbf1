//! The way to change a record, from any actor or handler on any host.

use crate::actors::runtime::rpc::RpcClient;
use crate::cluster::{Cluster, Failure};
use crate::model::rpc::{ChangeRecord, ChangeRequest, Committed};
use crate::types::HostName;

#[derive(Clone)]
pub struct PidClient {
    cluster: Cluster,
    rpc: RpcClient,
}

impl PidClient {
    pub fn new(cluster: Cluster, rpc: RpcClient) -> Self {
        Self { cluster, rpc }
    }

    /// Has the record's pid actor make a change. When this returns, this host has applied the change.
    /// The request is sent again if the leader changes or the actor restarts.
    pub async fn change(&self, mut request: ChangeRequest) -> Result<(), Failure> {
        let cluster = &self.cluster;
        tracing::debug!(
            pid = request.pid.as_str(),
            leader = ?cluster.leader(),
            "sending a change to the pid's actor"
        );
        request.after_index = cluster.store().applied_index();
        let attempt = |other_host: Option<HostName>| {
            let message = ChangeRecord(Box::new(request.clone()));
            async move { self.rpc.ask(other_host.as_ref().unwrap_or(cluster.host()), message).await? }
        };
        let Committed { receipt, index } = cluster.at_leader(attempt).await?;
        cluster.caught_up_to(index).await?;
        Ok(receipt?)
    }
}
