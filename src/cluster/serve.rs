//! Answering other hosts.

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::AppendEntriesRequest;
use serde::Serialize;
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;
use tokio_util::io::SyncIoBridge;

use super::machine::SnapshotData;
use super::network::SNAPSHOT_PART;
use super::wire::decode;
use super::{Cluster, IncomingSnapshot};
use crate::model::encoding::serialize;
use crate::model::raft::{ClusterId, RaftId, Types};
use crate::model::rpc::{RaftCall, Request};
use crate::model::unavailable::Unavailable;
use crate::store::{blocking, dump};

pub fn answer<T: Serialize>(outcome: Result<T, impl std::fmt::Display>) -> Vec<u8> {
    serialize(&outcome.map_err(Unavailable::other))
}

impl Cluster {
    pub(super) async fn answer_message(&self, message: &[u8]) -> Result<Vec<u8>, Unavailable> {
        let (version, request) = self.0.links.open_envelope(message)?;
        let answer = self.answer(decode(request)?).await;
        // Made after the answer, so that it covers what the answer acknowledges.
        Ok([serialize(&self.0.links.envelope(version)), answer].concat())
    }

    async fn answer(&self, request: Request) -> Vec<u8> {
        match request {
            Request::Heartbeat { applied } => serialize(&self.status(applied).await),
            Request::Refill { host, fault } => serialize(&self.allow_refill(host, fault).await),
            Request::ReadIndex => serialize(&self.read_index().await),
            Request::Propose(command) => {
                let receipt = self.propose_here(*command).await;
                serialize(&receipt.map(|receipt| (receipt, self.0.store.applied_index())))
            }
            Request::Actors(message) => match self.0.postbox.get() {
                Some(postbox) => serialize(&Bytes::from(postbox(message.into()).await)),
                None => Vec::new(),
            },
            Request::Raft { cluster, to, call } => match self.admit(cluster, to, &call).await {
                Ok(()) => self.answer_raft(*call).await,
                Err(cause) => answer::<()>(Err(cause)),
            },
        }
    }

    async fn admit(
        &self,
        cluster: Option<ClusterId>,
        to: RaftId,
        call: &RaftCall,
    ) -> Result<(), Unavailable> {
        let log = &self.0.log;
        self.0.links.check_raft_call(call)?;
        if to != log.id() {
            return Err(Unavailable::other("this host has lost the log that the message is for"));
        }
        match log.cluster() {
            None => log.set_cluster(cluster).await.map_err(Unavailable::other)?,
            own if own == cluster => {}
            _ => return Err(Unavailable::other("this host belongs to another cluster")),
        }
        match call {
            RaftCall::Append(request) if self.would_undo_applied_entries(request) => Err(
                Unavailable::other("this host has applied other entries: the cluster has forked"),
            ),
            RaftCall::Append(request) if !request.entries.is_empty() => self.check_disk().await,
            RaftCall::TakeOver(request) if *request.to_node_id() == to && !self.is_fit() => {
                Err(Unavailable::Unfit)
            }
            RaftCall::SnapshotPart { .. } => self.check_disk().await,
            _ => Ok(()),
        }
    }

    /// A current leader has every committed entry, so none of its own can stand in their place.
    /// Raft takes that for granted, and would splice the two logs.
    fn would_undo_applied_entries(&self, request: &AppendEntriesRequest<Types>) -> bool {
        let metrics = self.0.raft.metrics();
        let metrics = metrics.borrow_watched();
        let Some(applied) = metrics.last_applied else { return false };
        let mut ids = request.prev_log_id.iter().chain(request.entries.iter().map(|it| &it.log_id));
        request.vote.leader_id >= metrics.vote.leader_id
            && ids.any(|id| id.index <= applied.index && id.leader_id > applied.leader_id)
    }

    async fn answer_raft(&self, call: RaftCall) -> Vec<u8> {
        let raft = &self.0.raft;
        match call {
            RaftCall::Append(request) => answer(raft.append_entries(request).await),
            RaftCall::PreVote(request) => answer(raft.pre_vote(request).await),
            RaftCall::Vote(request) => answer(raft.vote(request).await),
            RaftCall::TakeOver(request) => answer(raft.handle_transfer_leader(request).await),
            RaftCall::SnapshotPart { transfer, offset, bytes } => {
                answer(self.receive(transfer, offset, &bytes).await)
            }
            RaftCall::SnapshotEnd { transfer, vote, meta } => match self.received(transfer).await {
                Ok(file) => {
                    tracing::info!(
                        index = meta.last_log_id.map(|id| id.index),
                        "installing a snapshot"
                    );
                    let snapshot =
                        openraft::Snapshot { meta, snapshot: SnapshotData::Incoming(file) };
                    answer(raft.install_full_snapshot(vote, snapshot).await)
                }
                Err(cause) => answer::<()>(Err(cause)),
            },
        }
    }

    async fn receive(&self, transfer: u64, offset: u64, bytes: &[u8]) -> anyhow::Result<()> {
        let mut slot = self.0.incoming_snapshot.lock().await;
        if offset == 0 && bytes.is_empty() {
            let (sink, source) = tokio::io::duplex(SNAPSHOT_PART);
            let (source, scratch) = (SyncIoBridge::new(source), self.0.store.folder().scratch());
            let loader = tokio::spawn(blocking(move || {
                let file = tempfile::NamedTempFile::new_in(scratch)?.into_temp_path();
                dump::load(source, &file).map(|()| file)
            }));
            *slot = Some(IncomingSnapshot { transfer, received: 0, sink, loader });
        }
        let expected = slot.as_mut().filter(|it| (it.transfer, it.received) == (transfer, offset));
        let incoming =
            expected.ok_or_else(|| anyhow::anyhow!("a part of a snapshot came out of turn"))?;
        incoming.sink.write_all(bytes).await?;
        incoming.received += bytes.len() as u64;
        Ok(())
    }

    async fn received(&self, transfer: u64) -> anyhow::Result<TempPath> {
        let incoming = self.0.incoming_snapshot.lock().await.take_if(|it| it.transfer == transfer);
        let IncomingSnapshot { sink, loader, .. } =
            incoming.ok_or_else(|| anyhow::anyhow!("no such snapshot"))?;
        drop(sink);
        Ok(loader.await??)
    }
}
