//! Messages between the actors of different hosts, and what the receiving host does with each.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::hub::Hub;
use super::supervision::Monitor;
use crate::actors::documents::rewrite;
use crate::actors::member::actor::MemberMessage;
use crate::model::change::Finding;
use crate::model::encoding::serialize as encode;
use crate::model::reports::actors::{ActorView, HostTree, Kind};
use crate::model::reports::cluster::ClusterReport;
use crate::model::reports::index::IndexStatus;
use crate::model::rpc::Letter;
use crate::model::unavailable::Unavailable;
use crate::types::{HostName, NodeId, Pid};

/// Looking at a host must not hang on one that is frozen.
const GLANCE: Duration = Duration::from_millis(1500);
const MAX_SILENCE: Duration = Duration::from_secs(10);
const REREAD_TIMEOUT: Duration = Duration::from_secs(15);

impl Hub {
    pub fn open_postbox(self: &Arc<Self>) {
        // The hub holds the cluster, so a strong reference here would keep both for ever.
        let hub = Arc::downgrade(self);
        self.cluster.open_postbox(Box::new(move |bytes| {
            let hub = hub.upgrade();
            Box::pin(async move {
                match (hub, postcard::from_bytes(&bytes)) {
                    (Some(hub), Ok(letter)) => hub.answer(letter).await,
                    _ => Vec::new(),
                }
            })
        }));
    }

    async fn answer(&self, letter: Letter) -> Vec<u8> {
        match letter {
            Letter::Change(order) => encode(&self.change_here(*order).await),
            Letter::Reread { node, pid } => encode(&self.reread_here(&node, pid).await),
            // As JSON inside, since postcard cannot carry values of unknown shape.
            Letter::Tree { search, max_pids } => encode(
                &serde_json::to_string(&self.own_tree(&search, max_pids)).unwrap_or_default(),
            ),
            Letter::HasActor(name) => encode(&self.find_actor(&name).is_some()),
            Letter::EndActor { name, by_panic } => {
                encode(&self.find_actor(&name).inspect(|actor| actor.end(by_panic)).is_some())
            }
            Letter::ExamineDocument { pid, after_index } => {
                encode(&self.examine_here(pid, after_index).await)
            }
            Letter::RewriteDocument(pid) => encode(&rewrite(self, pid).await.unwrap_or(false)),
            Letter::IndexStatus => encode(&self.index_status().await.ok()),
            Letter::Audit { node, checks } => encode(&self.audit_here(&node, checks).await),
            Letter::TryNode(node) => encode(&self.try_node(&node).await),
            Letter::ClusterReport => encode(&self.cluster.report().await.ok()),
        }
    }

    /// Has a host, which may be this one, answer a letter.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        host: &HostName,
        letter: &Letter,
    ) -> Result<T, Unavailable> {
        let bytes = encode(letter);
        let answer = if host == self.cluster.host() {
            Box::pin(self.answer(postcard::from_bytes(&bytes).map_err(Unavailable::other)?)).await
        } else {
            self.cluster.send(host, bytes).await?
        };
        postcard::from_bytes(&answer)
            .map_err(|_| Unavailable::other(format_args!("{host} gave no answer")))
    }

    /// Every host's answer, or none where it gave none in time.
    pub async fn ask_all<T: DeserializeOwned>(
        &self,
        letter: &Letter,
        patience: Duration,
    ) -> Vec<(HostName, Option<T>)> {
        let known =
            self.cluster.report().await.map(|it| it.hosts.into_iter().map(|it| it.host).collect());
        let ask = |host: HostName| async move {
            let answer = timeout(patience, self.ask(&host, letter)).await;
            (host, answer.ok().and_then(Result::ok))
        };
        join_all(known.unwrap_or_else(|_| vec![self.cluster.host().clone()]).into_iter().map(ask))
            .await
    }

    pub fn own_tree(&self, search: &str, max_pids: usize) -> Option<ActorView> {
        self.root.get()?.view(search, max_pids).children.pop()
    }

    pub async fn trees(&self, search: &str, max_pids: usize) -> Vec<HostTree> {
        let answers = self
            .ask_all::<String>(&Letter::Tree { search: search.to_owned(), max_pids }, GLANCE)
            .await;
        let tree = |(host, json): (HostName, Option<String>)| HostTree {
            host,
            reachable: json.is_some(),
            root: json.and_then(|json| serde_json::from_str(&json).ok()).flatten(),
        };
        answers.into_iter().map(tree).collect()
    }

    pub async fn index_statuses(&self) -> Vec<(HostName, Option<IndexStatus>)> {
        let answers = self.ask_all::<Option<IndexStatus>>(&Letter::IndexStatus, GLANCE).await;
        answers.into_iter().map(|(host, status)| (host, status.flatten())).collect()
    }

    fn find_actor(&self, name: &str) -> Option<Arc<Monitor>> {
        self.root.get()?.find(name)
    }

    async fn host_of_actor(
        &self,
        name: &str,
        host: Option<&HostName>,
    ) -> Result<Option<HostName>, Unavailable> {
        let (letter, first) =
            (Letter::HasActor(name.to_owned()), host.unwrap_or(self.cluster.host()));
        if self.ask_briefly::<bool>(first, &letter).await?? {
            return Ok(Some(first.clone()));
        }
        let elsewhere =
            if host.is_none() { self.ask_all(&letter, GLANCE).await } else { Vec::new() };
        Ok(elsewhere.into_iter().find(|(_, found)| *found == Some(true)).map(|(host, _)| host))
    }

    /// The outer error is the host's silence.
    async fn ask_briefly<T: DeserializeOwned>(
        &self,
        host: &HostName,
        letter: &Letter,
    ) -> Result<Result<T, Unavailable>, Unavailable> {
        timeout(MAX_SILENCE, self.ask(host, letter))
            .await
            .map_err(|_| Unavailable::other(format_args!("the host {host} does not answer")))
    }

    /// Ends the actor of this name on `host`; without one, here or else wherever it runs.
    pub async fn end_actor(
        &self,
        name: &str,
        host: Option<&HostName>,
        by_panic: bool,
    ) -> Result<Option<HostName>, Unavailable> {
        let Some(host) = self.host_of_actor(name, host).await? else { return Ok(None) };
        let letter = Letter::EndActor { name: name.to_owned(), by_panic };
        let ends_the_link = [Kind::Root, Kind::Gateway].iter().any(|kind| kind.as_str() == name);
        let was_ended = match self.ask_briefly(&host, &letter).await? {
            Err(_) if ends_the_link => true,
            answer => answer?,
        };
        Ok(was_ended.then_some(host))
    }

    /// The leader's view, which alone knows each host's lag; failing that, ours.
    pub async fn cluster_report(&self) -> crate::store::Result<ClusterReport> {
        if let Some(leader) = self.cluster.leader()
            && let Ok(Ok(Some(report))) =
                timeout(GLANCE, self.ask(&leader, &Letter::ClusterReport)).await
        {
            return Ok(report);
        }
        self.cluster.report().await
    }

    /// Has the node's member actor, wherever it runs, read the node's record and merge it.
    pub async fn reread(&self, node: &NodeId, pid: &Pid) -> Result<(), Unavailable> {
        let letter = Letter::Reread { node: node.clone(), pid: pid.clone() };
        let attempts = async {
            loop {
                let post = self.store.cached().registry.assignment.nodes.get(node).cloned();
                if let Some(post) = post
                    && let Ok(Some(outcome)) =
                        self.ask::<Option<Result<u64, Unavailable>>>(&post.host, &letter).await
                {
                    return self.cluster.caught_up_to(outcome?).await;
                }
                // The actor is moving or restarting.
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        timeout(REREAD_TIMEOUT, attempts)
            .await
            .map_err(|_| Unavailable::other("the node's own record could not be read in time"))?
    }

    async fn reread_here(&self, node: &NodeId, pid: Pid) -> Option<Result<u64, Unavailable>> {
        let (reply, outcome) = oneshot::channel();
        self.members.read().get(node)?.send(MemberMessage::Reread { pid, reply });
        Some(outcome.await.ok()?.map(|()| self.store.applied_index()))
    }

    /// Hands checks to the node's member actor, wherever it runs. Gives the rows of all that it holds.
    pub async fn order_checks(&self, node: &NodeId, checks: Vec<(u64, Pid)>) -> Option<Vec<u64>> {
        let host = self.store.cached().registry.assignment.nodes.get(node)?.host.clone();
        let letter = Letter::Audit { node: node.clone(), checks };
        timeout(GLANCE, self.ask(&host, &letter)).await.ok()?.ok()?
    }

    async fn audit_here(&self, node: &NodeId, checks: Vec<(u64, Pid)>) -> Option<Vec<u64>> {
        let (reply, held) = oneshot::channel();
        self.members.read().get(node)?.send(MemberMessage::Audit { checks, reply });
        held.await.ok()
    }

    async fn examine_here(&self, pid: Pid, after_index: u64) -> Option<Finding> {
        self.cluster.caught_up_to(after_index).await.ok()?;
        let examine = self
            .store
            .read(move |view| view.record(&pid)?.map(|it| view.examine_document(&it)).transpose());
        examine.await.ok()?
    }
}
