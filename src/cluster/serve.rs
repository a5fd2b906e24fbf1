//! This module answers the calls of other hosts. `model/rpc.rs` lists the calls and their replies.

use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, SnapshotResponse};
use tempfile::TempPath;
use tokio::io::AsyncWriteExt;
use tokio_util::io::SyncIoBridge;

use super::machine::SnapshotData;
use super::network::SNAPSHOT_PART_BYTES;
use super::wire::{decode, decode_request};
use super::{Cluster, IncomingSnapshot, trace};
use crate::model::encoding::serialize;
use crate::model::raft::{ClusterId, RaftId, Types};
use crate::model::rpc::{
    ActorRequest, Append, Committed, ForActor, ForRaft, Heartbeat, MayRefill, Message, PreVote,
    Propose, RaftRequest, ReadIndex, Request, SnapshotEnd, SnapshotPart, TransferLeader, Vote,
};
use crate::model::unavailable::Unavailable;
use crate::store::{blocking, dump};

/// Hands a message to the actor that it is for, and gives the encoded reply.
pub type Deliver = Arc<dyn Fn(ActorRequest) -> BoxFuture<'static, Vec<u8>> + Send + Sync>;

/// Encodes a reply, which must have the type that the sender of an `M` expects.
fn reply_to<M: Message>(reply: M::Reply) -> Vec<u8> {
    serialize(&reply)
}

impl Cluster {
    pub(super) async fn answer_message(
        &self,
        message: &[u8],
        deliver: &Deliver,
    ) -> Result<Vec<u8>, Unavailable> {
        let (version, content) = self.0.links.open_envelope(message)?;
        let (request, trace_id) = decode_request(content)?;
        let reply = trace::resume(trace_id, self.answer(request, deliver)).await;
        // The envelope is made after the reply, so that it covers what the reply acknowledges.
        Ok([serialize(&self.0.links.envelope(version)), reply].concat())
    }

    async fn answer(&self, request: Request, deliver: &Deliver) -> Vec<u8> {
        match request {
            Request::Heartbeat(Heartbeat { applied }) => {
                reply_to::<Heartbeat>(self.status(applied).await)
            }
            Request::MayRefill(MayRefill { host, fault }) => {
                reply_to::<MayRefill>(self.allow_refill(host, fault).await)
            }
            Request::ReadIndex(ReadIndex) => reply_to::<ReadIndex>(self.read_index().await),
            Request::Propose(Propose(command)) => {
                let outcome = self.propose_here(*command).await;
                let index = self.0.store.applied_index();
                reply_to::<Propose>(outcome.map(|receipt| Committed { receipt, index }))
            }
            Request::ForActor(ForActor(encoded)) => {
                let reply = match decode(&encoded) {
                    Ok(request) => deliver(request).await,
                    Err(cause) => {
                        // The sender learns only that no actor replied, so the cause is logged here.
                        tracing::warn!(%cause, "another host's message for an actor was dropped");
                        Vec::new()
                    }
                };
                serialize(&Bytes::from(reply))
            }
            Request::ForRaft(ForRaft { cluster, to, request }) => {
                match self.admit(cluster, to, &request).await {
                    Ok(()) => self.answer_raft(*request).await,
                    // Every reply to a Raft call is a `Result` with this error type, and an `Err`
                    // is encoded alike whatever the type of `Ok`.
                    Err(cause) => serialize(&Err::<(), Unavailable>(cause)),
                }
            }
        }
    }

    /// Checks that a Raft call may be handed to openraft. A log that is in no cluster yet joins the
    /// caller's.
    async fn admit(
        &self,
        cluster: Option<ClusterId>,
        to: RaftId,
        call: &RaftRequest,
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
            RaftRequest::Append(Append(request)) if self.would_undo_applied_entries(request) => {
                Err(Unavailable::other(
                    "this host has applied other entries: the cluster has forked",
                ))
            }
            RaftRequest::Append(Append(request)) if !request.entries.is_empty() => {
                self.check_disk().await
            }
            RaftRequest::TransferLeader(TransferLeader(request))
                if *request.to_node_id() == to && !self.is_fit() =>
            {
                Err(Unavailable::Unfit)
            }
            RaftRequest::SnapshotPart(_) => self.check_disk().await,
            _ => Ok(()),
        }
    }

    /// Whether a current leader has a newer entry at an index that this host has applied. Raft
    /// takes for granted that this cannot happen, since a leader has every committed entry. After a
    /// fork it can, and Raft would splice the two logs.
    fn would_undo_applied_entries(&self, request: &AppendEntriesRequest<Types>) -> bool {
        let metrics = self.0.raft.metrics();
        let metrics = metrics.borrow_watched();
        let Some(applied) = metrics.last_applied else { return false };
        let entry_ids = request.entries.iter().map(|entry| &entry.log_id);
        let mut ids = request.prev_log_id.iter().chain(entry_ids);
        request.vote.leader_id >= metrics.vote.leader_id
            && ids.any(|id| id.index <= applied.index && id.leader_id > applied.leader_id)
    }

    async fn answer_raft(&self, request: RaftRequest) -> Vec<u8> {
        let raft = &self.0.raft;
        match request {
            RaftRequest::Append(Append(request)) => {
                reply_to::<Append>(raft.append_entries(request).await.map_err(Unavailable::other))
            }
            RaftRequest::PreVote(PreVote(request)) => {
                reply_to::<PreVote>(raft.pre_vote(request).await.map_err(Unavailable::other))
            }
            RaftRequest::Vote(Vote(request)) => {
                reply_to::<Vote>(raft.vote(request).await.map_err(Unavailable::other))
            }
            RaftRequest::TransferLeader(TransferLeader(request)) => {
                let outcome = raft.handle_transfer_leader(request).await;
                reply_to::<TransferLeader>(outcome.map_err(Unavailable::other))
            }
            RaftRequest::SnapshotPart(SnapshotPart { transfer, offset, bytes }) => {
                let outcome = self.receive_snapshot_part(transfer, offset, &bytes).await;
                reply_to::<SnapshotPart>(outcome.map_err(Unavailable::other))
            }
            RaftRequest::SnapshotEnd(end) => reply_to::<SnapshotEnd>(
                self.install_snapshot(end).await.map_err(Unavailable::other),
            ),
        }
    }

    async fn install_snapshot(&self, end: SnapshotEnd) -> anyhow::Result<SnapshotResponse<Types>> {
        let SnapshotEnd { transfer, vote, meta } = end;
        let file = self.finish_snapshot(transfer).await.inspect_err(|cause| {
            tracing::warn!(%cause, "a snapshot could not be loaded; the leader will send it again");
        })?;
        tracing::info!(index = meta.last_log_id.map(|id| id.index), "installing a snapshot");
        let snapshot = openraft::Snapshot { meta, snapshot: SnapshotData::Incoming(file) };
        Ok(self.0.raft.install_full_snapshot(vote, snapshot).await?)
    }

    /// An empty part at offset 0 begins a transfer, and abandons any earlier one.
    async fn receive_snapshot_part(
        &self,
        transfer: u64,
        offset: u64,
        bytes: &[u8],
    ) -> anyhow::Result<()> {
        let mut slot = self.0.incoming_snapshot.lock().await;
        if offset == 0 && bytes.is_empty() {
            let (sink, source) = tokio::io::duplex(SNAPSHOT_PART_BYTES);
            let source = SyncIoBridge::new(source);
            let scratch = self.0.store.folder().scratch();
            let loader = tokio::spawn(blocking(move || {
                let file = tempfile::NamedTempFile::new_in(scratch)?.into_temp_path();
                dump::load(source, &file)?;
                Ok(file)
            }));
            *slot = Some(IncomingSnapshot { transfer, received: 0, sink, loader });
        }
        let incoming = slot
            .as_mut()
            .filter(|incoming| incoming.transfer == transfer && incoming.received == offset)
            .context("a part of a snapshot came out of turn")?;
        incoming.sink.write_all(bytes).await?;
        incoming.received += bytes.len() as u64;
        Ok(())
    }

    /// Waits until all parts are loaded, and returns the new state file.
    async fn finish_snapshot(&self, transfer: u64) -> anyhow::Result<TempPath> {
        let incoming = self.0.incoming_snapshot.lock().await.take_if(|it| it.transfer == transfer);
        let IncomingSnapshot { sink, loader, .. } = incoming.context("no such snapshot")?;
        // Closing the pipe tells the loader that the dump has ended.
        drop(sink);
        Ok(loader.await??)
    }
}
