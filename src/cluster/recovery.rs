//! What a host with a fault does about it: step aside, and have the cluster refill it.
//!
//! It gives up its files only when the leader has committed its permission while the host itself was
//! withdrawn. That commit proves that a majority of the other voters follows that leader, and so that
//! the leader has every acknowledged write. One sound host would not do, since it may be behind.

use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::Cluster;
use crate::model::clock::ClockVerdict;
use crate::model::command::{Command, Op};
use crate::model::event::{Event, EventKind};
use crate::model::hosts::Fault;
use crate::model::marks::{REFILL, Refill};
use crate::model::rpc::MayRefill;
use crate::model::unavailable::Unavailable;
use crate::store::blocking;
use crate::types::{HostName, Timestamp};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const ASK_TIMEOUT: Duration = Duration::from_secs(10);
/// Before a single host copies its state, monitoring gets the time to record the damage.
const DELAY_BEFORE_COPYING: Duration = Duration::from_secs(30);

impl Cluster {
    /// Runs for as long as the host does. Returns when the process must start again to be mended.
    pub async fn recover(&self) -> anyhow::Result<()> {
        let mut found: Option<Instant> = None;
        let mut has_tried_copying = false;
        let mut verdict = ClockVerdict::Trusted;
        loop {
            sleep(POLL_INTERVAL).await;
            verdict = self.clock().log_change_from(verdict);
            // A withdrawn leader can reach nobody, and the others elect a new one by themselves.
            if self.is_leader() && !self.is_fit() && !self.0.links.condition.is_withdrawn() {
                self.transfer_leadership().await;
            }
            let Some(fault) = self.fault() else {
                // A host that is the only voter on its side of a fork would otherwise go on taking writes.
                self.0.links.condition.set_withdrawn(self.0.links.has_forked_from_most());
                self.drop_old_files_once_voting().await;
                continue;
            };
            let since = *found.get_or_insert_with(|| {
                tracing::error!(%fault, "this host has a fault; `d1cn problems` says what happens next");
                Instant::now()
            });
            // While the others need its vote, a host whose log is sound stays in Raft.
            let has_stopped = self.metrics().running_state.is_err();
            self.0.links.condition.set_withdrawn(has_stopped || self.others_form_a_majority());
            if self.0.links.condition.is_withdrawn() && self.may_refill(&fault).await {
                tracing::warn!("the leader agrees; setting this host's files aside to be refilled");
                let store = self.0.store.clone();
                return Ok(
                    blocking(move || Ok(store.folder().set_files_aside_at_next_start()?)).await?
                );
            }
            if !has_tried_copying && since.elapsed() >= DELAY_BEFORE_COPYING {
                has_tried_copying = true;
                if self.leave_damaged_documents_behind().await {
                    return Ok(());
                }
            }
        }
    }

    async fn drop_old_files_once_voting(&self) {
        if !self.0.links.is_refilling() || !self.is_voter() {
            return;
        }
        let store = self.0.store.clone();
        // The new state must be on the disk before the old one goes.
        let dropped = blocking(move || {
            store.checkpoint()?;
            Ok(store.folder().drop_files_set_aside()?)
        });
        match dropped.await {
            Ok(()) => {
                tracing::info!("this host is refilled and votes again; its old files are deleted")
            }
            Err(cause) => tracing::warn!(%cause, "this host's old files could not be deleted"),
        }
        self.0.links.end_refill();
    }

    fn others_form_a_majority(&self) -> bool {
        let voters =
            Vec::from_iter(self.raft_members().into_iter().filter(|member| member.is_voter));
        let sound = voters.iter().filter(|member| {
            self.0
                .links
                .to(&member.host)
                .is_some_and(|link| link.peer.id == member.id && link.is_sound())
        });
        sound.count() * 2 > voters.len()
    }

    /// A withdrawn host does not know who leads, so it asks everyone.
    async fn may_refill(&self, fault: &Fault) -> bool {
        let others: Vec<HostName> = self.0.links.open.read().keys().cloned().collect();
        for other in others {
            let request = MayRefill { host: self.host().clone(), fault: fault.clone() };
            let answer = self.0.links.call(&other, request);
            if let Ok(Ok(Ok(()))) = timeout(ASK_TIMEOUT, answer).await {
                return true;
            }
        }
        false
    }

    pub async fn refill_under_way(&self) -> Option<Refill> {
        let last: Refill = self.0.store.look_up(|view| view.mark(REFILL)).await.ok()??;
        self.raft_members().iter().any(|member| member.id == last.old_id).then_some(last)
    }

    /// On the leader.
    pub(super) async fn allow_refill(
        &self,
        host: HostName,
        fault: Fault,
    ) -> Result<(), Unavailable> {
        if !self.is_leader() {
            return Err(Unavailable::NotLeader);
        }
        let last: Option<Refill> =
            self.0.store.look_up(|view| view.mark(REFILL)).await.map_err(Unavailable::other)?;
        let raft_members = self.raft_members();
        let is_unfinished =
            |other: &Refill| raft_members.iter().any(|member| member.id == other.old_id);
        if let Some(other) = last.as_ref().filter(|it| it.host != host && is_unfinished(it)) {
            return Err(Unavailable::other(format_args!("{} is being refilled", other.host)));
        }
        let news = format!("{host} is refilled, since {fault}");
        let old_member = raft_members.iter().find(|member| member.host == host && member.is_voter);
        let refill = Refill { old_id: old_member.map_or(0, |member| member.id), host, fault };
        let permission = Command::new(Op::swap_mark(REFILL, last.as_ref(), &refill));
        self.propose_here(permission).await?.map_err(Unavailable::other)?;
        tracing::warn!(host = %refill.host, fault = %refill.fault, "a host is to be refilled");
        let event = Event::new(EventKind::Operator, Timestamp::now(), &news);
        // The permission stands whether or not this is logged.
        let _ = self.propose_here(Command::new(Op::Note(event))).await;
        Ok(())
    }

    /// A single host has nobody to be refilled from, but its Member Nodes have its documents.
    async fn leave_damaged_documents_behind(&self) -> bool {
        let condition = &self.0.links.condition;
        let is_bad_block = self.0.store.alarm().damage().is_some_and(|it| it.is_bad_block);
        if !is_bad_block || condition.has_spare_log || !self.serves_alone_despite_damage() {
            return false;
        }
        // Nothing may be applied while the state is copied. Writes are refused already.
        condition.set_withdrawn(true);
        let _ = self.0.raft.shutdown().await;
        let store = self.0.store.clone();
        match blocking(move || store.leave_damaged_documents_behind()).await {
            Ok(lost) => {
                tracing::warn!(
                    lost,
                    "copied the state without its damaged documents, which are fetched again"
                );
                true
            }
            Err(cause) => {
                tracing::error!(%cause, "the state cannot be copied whole, so this host stays read-only");
                false
            }
        }
    }
}
