//! This module sends Raft's calls to other hosts over the links. `serve.rs` answers them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::alias::{SnapshotOf, VoteOf};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use tokio::io::AsyncReadExt;
use tokio_util::io::SyncIoBridge;

use super::links::Links;
use super::machine::SnapshotData;
use crate::model::raft::{Peer, RaftId, Types};
use crate::model::rpc::{
    Append, Message, PreVote, RaftRequest, SnapshotEnd, SnapshotPart, TransferLeader, Vote,
};
use crate::model::unavailable::Unavailable;
use crate::store::{blocking, dump};
use crate::types::HostName;

/// Each part of a snapshot is acknowledged before the next is sent, so a heartbeat never waits
/// behind more bytes than this.
pub const SNAPSHOT_PART_BYTES: usize = 512 << 10;
/// Used in place of openraft's own timeout, which gives an append one heartbeat interval however
/// large the append is.
const RAFT_CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause before Raft calls an unreachable host again.
const BACKOFF_INTERVAL: Duration = Duration::from_millis(100);

pub struct RaftConnector(pub Arc<Links>);

pub struct RaftConnection {
    links: Arc<Links>,
    to: RaftId,
    host: HostName,
}

impl RaftNetworkFactory<Types> for RaftConnector {
    type Network = RaftConnection;

    async fn new_client(&mut self, to: RaftId, peer: &Peer) -> RaftConnection {
        RaftConnection { links: self.0.clone(), to, host: peer.name.clone() }
    }
}

type RpcResult<T> = Result<T, RPCError<Types>>;

impl Links {
    /// Whether this host may make or answer the call.
    pub fn check_raft_call(&self, request: &RaftRequest) -> Result<(), Unavailable> {
        if self.condition.is_withdrawn() {
            return Err(Unavailable::Unfit);
        }
        if request.is_campaign() && !self.has_waited_for_greetings() {
            return Err(Unavailable::other("this host has just started, and waits for the others"));
        }
        Ok(())
    }
}

impl RaftConnection {
    async fn call<M, T>(&self, message: M) -> Result<T, Unavailable>
    where
        M: Message<Reply = Result<T, Unavailable>> + Into<RaftRequest>,
    {
        self.links.call_raft(&self.host, self.to, message).await?
    }

    async fn call_with_timeout<M, T>(&self, message: M) -> RpcResult<T>
    where
        M: Message<Reply = Result<T, Unavailable>> + Into<RaftRequest>,
    {
        let answer = tokio::time::timeout(RAFT_CALL_TIMEOUT, self.call(message))
            .await
            .map_err(Unavailable::other);
        answer.flatten().map_err(|cause| Unreachable::new(&cause).into())
    }

    /// Streams a dump of the state in parts, and then has the receiver install it.
    async fn send_snapshot(
        &self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
    ) -> Result<SnapshotResponse<Types>, Unavailable> {
        let SnapshotData::Outgoing(state) = snapshot.snapshot else {
            return Err(Unavailable::other("the snapshot has no content"));
        };
        let last_index = snapshot.meta.last_log_id.map_or(0, |id| id.index);
        let transfer = fastrand::u64(..);
        let mut offset = 0;
        // An empty part comes first, so that no dump is begun for a host that is away. That is when
        // openraft tries most often.
        self.call(SnapshotPart { transfer, offset, bytes: Bytes::new() }).await?;
        // The receiver will need the entries that follow the snapshot, so they must not be purged.
        let hold_log =
            || self.links.snapshot_transfers.lock().note_part(self.to, last_index, Instant::now());
        hold_log();
        tracing::info!(host = %self.host, "sending a snapshot");
        let (sink, mut source) = tokio::io::duplex(SNAPSHOT_PART_BYTES);
        let sink = SyncIoBridge::new(sink);
        let writer = tokio::spawn(blocking(move || dump::write(&state.view(), sink)));
        loop {
            let mut part = Vec::with_capacity(SNAPSHOT_PART_BYTES);
            let read = (&mut source).take(SNAPSHOT_PART_BYTES as u64).read_to_end(&mut part).await;
            let length = read.map_err(Unavailable::other)? as u64;
            if length == 0 {
                break;
            }
            hold_log();
            self.call(SnapshotPart { transfer, offset, bytes: part.into() }).await?;
            offset += length;
        }
        writer.await.map_err(Unavailable::other)?.map_err(Unavailable::other)?;
        self.call(SnapshotEnd { transfer, vote, meta: snapshot.meta }).await
    }
}

impl RaftNetworkV2<Types> for RaftConnection {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<AppendEntriesResponse<Types>> {
        self.call_with_timeout(Append(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.call_with_timeout(PreVote(request)).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<VoteResponse<Types>> {
        self.call_with_timeout(Vote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> RpcResult<TransferLeaderResponse<Types>> {
        self.call_with_timeout(TransferLeader(request)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot) => sent.map_err(|cause| Unreachable::new(&cause).into()),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(BACKOFF_INTERVAL)))
    }
}
