//! The gateway keeps this host's links to the other hosts, over which both Raft's calls and messages for
//! actors travel. It also answers what is asked of the host as a whole: how it sees the cluster, how
//! far its search index is, and whether its copy of a document is sound.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::documents::rewrite;
use super::indexer::handle::SearchHandle;
use super::pid::client::PidClient;
use super::runtime::mailboxes::{GatewayCall, Mailboxes};
use super::runtime::supervision::{Actor, Context};
use crate::cluster::{Cluster, Failure};
use crate::model::change::Finding;
use crate::model::rpc::{ExamineDocument, RewriteDocument};
use crate::types::{HostName, Pid};

const OBSERVE_INTERVAL: Duration = Duration::from_secs(1);

pub enum GatewayMessage {
    Call(GatewayCall),
    /// The links have failed as a whole. One link that breaks is made anew without this.
    LinksEnded(anyhow::Result<()>),
}

#[derive(Serialize)]
struct ObservedLink {
    host: HostName,
    up: bool,
    bytes_in_flight: usize,
}

pub struct Gateway {
    cluster: Cluster,
    pids: PidClient,
    search: SearchHandle,
    links: Vec<ObservedLink>,
}

impl Gateway {
    /// Messages that arrive for actors go to `mailboxes`.
    pub fn new(
        cluster: Cluster,
        pids: PidClient,
        search: SearchHandle,
        mailboxes: Arc<Mailboxes>,
        me: &mut Context<GatewayMessage>,
    ) -> Self {
        let links = cluster.clone().run_links(Arc::new(move |request| {
            let mailboxes = mailboxes.clone();
            Box::pin(async move { mailboxes.answer(request).await })
        }));
        me.spawn(async { GatewayMessage::LinksEnded(links.await) });
        Self { cluster, pids, search, links: Vec::new() }
    }
}

impl Actor for Gateway {
    type Message = GatewayMessage;

    async fn wake(&mut self, me: &mut Context<GatewayMessage>) -> anyhow::Result<()> {
        let report = self.cluster.report().await?;
        let others = report.hosts.into_iter().filter(|entry| entry.host != *self.cluster.host());
        self.links = others
            .map(|entry| ObservedLink {
                host: entry.host,
                up: entry.reachable,
                bytes_in_flight: entry.bytes_in_flight,
            })
            .collect();
        let has_other_hosts = self.cluster.tls().is_some();
        if has_other_hosts {
            me.wake_in(OBSERVE_INTERVAL);
        }
        Ok(())
    }

    /// The senders bound these tasks, since each has only a few questions open at a time.
    async fn handle(
        &mut self,
        me: &mut Context<GatewayMessage>,
        message: GatewayMessage,
    ) -> anyhow::Result<()> {
        let cluster = self.cluster.clone();
        match message {
            GatewayMessage::LinksEnded(outcome) => return outcome,
            GatewayMessage::Call(GatewayCall::GetClusterReport(call)) => {
                me.spawn_detached(
                    call.answer_while_awaited(|_| async move { cluster.report().await.ok() }),
                );
            }
            GatewayMessage::Call(GatewayCall::GetIndexStatus(call)) => {
                let search = self.search.clone();
                me.spawn_detached(
                    call.answer_while_awaited(|_| async move { search.status().await.ok() }),
                );
            }
            GatewayMessage::Call(GatewayCall::ExamineDocument(call)) => {
                me.spawn_detached(
                    call.answer_while_awaited(|message| examine_document(cluster, message)),
                );
            }
            GatewayMessage::Call(GatewayCall::RewriteDocument(call)) => {
                let pids = self.pids.clone();
                me.spawn_detached(call.answer_while_awaited(|RewriteDocument(pid)| {
                    rewrite_document(cluster, pids, pid)
                }));
            }
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        json!({ "links": self.links })
    }
}

async fn examine_document(cluster: Cluster, message: ExamineDocument) -> Option<Finding> {
    let ExamineDocument { pid, after_index } = message;
    let examining = async {
        cluster.caught_up_to(after_index).await?;
        let finding = cluster.store().read(move |view| match view.record(&pid)? {
            Some(record) => view.examine_document(&record).map(Some),
            None => Ok(None),
        });
        Ok::<_, Failure>(finding.await?)
    };
    examining.await.unwrap_or_else(|cause| {
        // The audit records this with the copy, and a damaged store raises its own alarm.
        tracing::debug!(%cause, "a document could not be examined");
        None
    })
}

async fn rewrite_document(cluster: Cluster, pids: PidClient, pid: Pid) -> bool {
    rewrite(&cluster, &pids, pid.clone()).await.unwrap_or_else(|cause| {
        tracing::warn!(pid = pid.as_str(), %cause, "a document could not be written anew");
        false
    })
}
