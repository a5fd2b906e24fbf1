//! [`Machine`] presents the store to openraft as its state machine.
//!
//! No snapshot is ever stored as a file of its own. Building a snapshot means taking a checkpoint
//! of the store, and the current snapshot is a view of the store.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::alias::{EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder, SnapshotMeta, StoredMembership};
use tempfile::TempPath;

use super::log::RaftLog;
use super::wire::decode;
use crate::model::command::Receipt;
use crate::model::encoding::serialize;
use crate::model::marks::Applied;
use crate::model::raft::Types;
use crate::store::{self, BlockingPool, EntryToApply, LogStamp, Store, StoreError};

/// Bounds the memory of one transaction when a long stretch of the log is replayed.
const BYTES_PER_TRANSACTION: usize = 4 << 20;

static WRITER: BlockingPool = BlockingPool::new("apply", 1);
static SAVER: BlockingPool = BlockingPool::new("checkpoint", 1);

/// The last applied entry and the membership as of that entry, in the form that openraft asks for.
type AppliedState = (Option<LogIdOf<Types>>, StoredMembershipOf<Types>);

#[derive(Clone)]
pub struct Machine {
    pub store: Store,
    /// Absent if the log is a spare one, which the state must not be stamped with.
    pub log: Option<RaftLog>,
}

pub enum SnapshotData {
    /// No content: the snapshot that openraft asked for is the state file itself.
    Checkpoint,
    /// A view of the store, to be sent to another host.
    Outgoing(Arc<store::Snapshot>),
    /// A whole state file, received from the leader.
    Incoming(TempPath),
}

fn position_of(applied: Option<Applied>) -> store::Result<AppliedState> {
    let Some(applied) = applied else { return Ok(AppliedState::default()) };
    decode(&applied.position).map_err(|cause| StoreError::Damaged(cause.to_string()))
}

pub fn last_applied(store: &Store) -> store::Result<Option<LogIdOf<Types>>> {
    let (last, _membership) = position_of(store.snapshot().view().applied()?)?;
    Ok(last)
}

/// Applies the entries together, and returns each entry's receipts. Blocks.
pub fn apply_entries(
    store: &Store,
    entries: Vec<EntryOf<Types>>,
) -> store::Result<Vec<Vec<Receipt>>> {
    let (mut last, mut membership) = position_of(store.snapshot().view().applied()?)?;
    let mut batches = Vec::with_capacity(entries.len());
    for entry in entries {
        last = Some(entry.log_id);
        let mut commands = Vec::new();
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Normal(batch) => {
                batch.version.check_supported()?;
                commands = batch.commands;
            }
            EntryPayload::Membership(members) => membership = StoredMembership::new(last, members),
        }
        let leader = (entry.log_id.leader_id.term, entry.log_id.leader_id.node_id);
        batches.push(EntryToApply { index: entry.log_id.index, leader, commands });
    }
    let index = last.map_or(0, |id| id.index);
    store.apply(&batches, &Applied { index, position: serialize(&(last, membership)) })
}

fn snapshot(
    (last_log_id, last_membership): AppliedState,
    data: SnapshotData,
) -> SnapshotOf<Types, SnapshotData> {
    openraft::Snapshot { meta: SnapshotMeta { last_log_id, last_membership }, snapshot: data }
}

impl Machine {
    /// Stamps the store with the log's present position, and runs `work` on the thread that applies
    /// entries.
    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> store::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let store = self.store.clone();
        if let Some(log) = &self.log {
            store.set_stamp(LogStamp { log: log.id(), position: log.progress().position });
        }
        WRITER.run(move || work(&store)).await.map_err(io::Error::other)
    }

    async fn apply_together(&self, entries: Vec<EntryResponder<Types>>) -> io::Result<()> {
        self.with_store(|store| {
            let (entries, responders): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
            let receipts_by_entry = apply_entries(store, entries)?;
            for (receipts, responder) in receipts_by_entry.into_iter().zip(responders) {
                if let Some(responder) = responder {
                    responder.send(receipts);
                }
            }
            Ok(())
        })
        .await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<AppliedState> {
        self.with_store(|store| position_of(store.snapshot().view().applied()?)).await
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut gathered = Vec::new();
        let mut bytes = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            bytes += postcard::experimental::serialized_size(&entry).unwrap_or(0);
            gathered.push((entry, responder));
            if bytes >= BYTES_PER_TRANSACTION {
                self.apply_together(std::mem::take(&mut gathered)).await?;
                bytes = 0;
            }
        }
        if gathered.is_empty() { Ok(()) } else { self.apply_together(gathered).await }
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        match data {
            SnapshotData::Incoming(file) => {
                self.with_store(move |store| store.install(&file)).await
            }
            _ => Err(io::Error::other("only a received snapshot can be installed")),
        }
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        self.with_store(|store| {
            let state = store.snapshot();
            let position = position_of(state.view().applied()?)?;
            let (last, _membership) = &position;
            if last.is_none() {
                return Ok(None);
            }
            Ok(Some(snapshot(position, SnapshotData::Outgoing(state))))
        })
        .await
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let store = self.store.clone();
        let position = SAVER.run(move || position_of(store.checkpoint()?)).await;
        Ok(snapshot(position.map_err(io::Error::other)?, SnapshotData::Checkpoint))
    }
}
