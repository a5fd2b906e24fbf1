//! On the leader, this module gathers proposed commands into log entries. Each entry has a fixed
//! cost, so commands that arrive together share one.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::Instant;

use super::failure::Failure;
use super::{Cluster, Proposal};
use crate::model::clock::Bounds;
use crate::model::command::{Command, Receipt};
use crate::model::raft::Batch;
use crate::model::unavailable::Unavailable;
use crate::rules::time::clock::TOLERANCE;
use crate::store::blocking;

/// One entry is written to the log while the one before it is applied.
const MAX_ENTRIES_IN_FLIGHT: usize = 2;
/// An entry with fewer commands goes on gathering until the entry before it is done.
const MIN_COMMANDS_TO_OVERLAP: usize = 48;
const MAX_COMMANDS_PER_ENTRY: usize = 512;
const MAX_BYTES_PER_ENTRY: usize = 512 << 10;
const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// The proposals that will make up the next log entry.
#[derive(Default)]
struct PendingEntry {
    proposals: Vec<Proposal>,
    bytes: usize,
}

impl PendingEntry {
    fn add(&mut self, proposal: Proposal) {
        self.bytes += proposal.command.as_bytes().len();
        self.proposals.push(proposal);
    }

    /// Whether the entry has fewer than this many commands, and room for more bytes.
    fn is_below(&self, commands: usize) -> bool {
        self.proposals.len() < commands && self.bytes < MAX_BYTES_PER_ENTRY
    }
}

impl Cluster {
    /// Like [`Self::propose_here`], with a refusal by `apply` as an error too.
    pub async fn commit_here(&self, command: Command) -> Result<(), Failure> {
        Ok(self.propose_here(command).await??)
    }

    /// Makes one attempt to commit a command, which works only on the leader.
    pub async fn propose_here(&self, mut command: Command) -> Result<Receipt, Unavailable> {
        if !self.is_fit() {
            if self.is_only_voter() {
                return Err(Unavailable::Unfit);
            }
            // An unfit leader transfers the leadership, so the caller should try the next leader.
            return Err(Unavailable::NotLeader);
        }
        self.widen_time_bounds(&mut command);
        let encoded = command.encode(self.0.store.version());
        // Only the encoded form is held in memory during the wait.
        drop(command);
        let command = match encoded {
            Ok(encoded) => encoded,
            Err(refusal) => return Ok(Err(refusal.into())),
        };
        let (reply, receipt) = oneshot::channel();
        self.while_in_majority(async {
            self.0.proposals.send(Proposal { command, reply }).await.map_err(Unavailable::other)?;
            receipt.await.map_err(Unavailable::other)?
        })
        .await
    }

    /// Widens the command's bounds on the true time to include what this host's clock says now.
    /// That clock may have jumped since the command was dated, and need not be the clock that dated
    /// it.
    pub(super) fn widen_time_bounds(&self, command: &mut Command) {
        let reading = self.clock().read();
        let own = reading.bounds.unwrap_or(Bounds::exactly(reading.now));
        let dated = command.bounds.unwrap_or(Bounds::exactly(command.at));
        let all = dated.including(own.earliest).including(own.latest);
        if all.latest.since(all.earliest) > TOLERANCE {
            command.bounds = Some(all);
        }
    }

    pub(super) async fn batch_proposals(self, mut queue: mpsc::Receiver<Proposal>) {
        let in_flight = Arc::new(Semaphore::new(MAX_ENTRIES_IN_FLIGHT));
        while let Some(first) = queue.recv().await {
            let Ok(permit) = in_flight.clone().acquire_owned().await else { return };
            let mut entry = PendingEntry::default();
            entry.add(first);
            while entry.is_below(MIN_COMMANDS_TO_OVERLAP) {
                tokio::select! {
                    biased;
                    _other_is_done = in_flight.acquire() => break,
                    Some(next) = queue.recv() => entry.add(next),
                }
            }
            let room = self.check_disk().await;
            while entry.is_below(MAX_COMMANDS_PER_ENTRY)
                && let Ok(next) = queue.try_recv()
            {
                entry.add(next);
            }
            // A caller that has stopped waiting was told that the outcome is unknown. It is better
            // that its command has no effect than a late one.
            entry.proposals.retain(|proposal| !proposal.reply.is_closed());
            let cluster = self.clone();
            tokio::spawn(async move {
                cluster.write_entry(entry.proposals, room).await;
                drop(permit);
            });
        }
    }

    /// Commits the proposals as one entry and answers each. `room` is the outcome of `check_disk`.
    async fn write_entry(&self, proposals: Vec<Proposal>, room: Result<(), Unavailable>) {
        let (commands, replies): (Vec<_>, Vec<_>) =
            proposals.into_iter().map(|proposal| (proposal.command, proposal.reply)).unzip();
        let receipts = match room {
            Ok(()) if commands.is_empty() => return,
            Ok(()) => {
                let batch = Batch { version: self.0.store.version(), commands };
                self.0.raft.client_write(batch).await.map_err(|_| Unavailable::NotLeader)
            }
            Err(cause) => Err(cause),
        };
        match receipts {
            Ok(written) => {
                for (reply, receipt) in replies.into_iter().zip(written.data) {
                    let _ = reply.send(Ok(receipt));
                }
            }
            Err(cause) => {
                for reply in replies {
                    let _ = reply.send(Err(cause.clone()));
                }
            }
        }
    }

    /// Fails if the disk is nearly full. Refusing writes early keeps the room that committed
    /// entries need in order to be applied. A disk whose free space cannot be read counts as having
    /// room.
    pub async fn check_disk(&self) -> Result<(), Unavailable> {
        if self.0.had_room.lock().is_some_and(|at| at.elapsed() < DISK_CHECK_INTERVAL) {
            return Ok(());
        }
        let store = self.0.store.clone();
        let free = blocking(move || Ok(store.folder().free_bytes()?)).await;
        match free {
            Ok(free) if free < self.0.min_free_bytes => return Err(Unavailable::DiskFull),
            Ok(_) => {}
            // Writes go on, and one that really cannot be made fails with its own error.
            Err(cause) => tracing::debug!(%cause, "the free space on the disk cannot be read"),
        }
        *self.0.had_room.lock() = Some(Instant::now());
        Ok(())
    }
}
