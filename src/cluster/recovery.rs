//! A host with a fault withdraws from Raft, and has the cluster refill it.
//!
//! The host gives up its files only if the leader has committed a permission to do so while the host
//! was withdrawn. That commit proves that a majority of the voters, without this host, follows that
//! leader, and so that the leader has every acknowledged write. The word of one sound host would not
//! do, since that host may be behind.

use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::Cluster;
use super::membership::RaftMember;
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
/// A single host waits this long before it copies its state, so that monitoring can record the
/// damage.
const DELAY_BEFORE_COPYING: Duration = Duration::from_secs(30);

/// A refill lasts until the host's old log has left the membership.
fn is_under_way(refill: &Refill, raft_members: &[RaftMember]) -> bool {
    raft_members.iter().any(|member| member.id == refill.old_id)
}

impl Cluster {
    /// Runs for as long as the host does. Returns when the process must start again to be mended.
    pub async fn recover(&self) -> anyhow::Result<()> {
        let mut fault_found_at: Option<Instant> = None;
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
            let since = *fault_found_at.get_or_insert_with(|| {
                tracing::error!(%fault, "this host has a fault; `d1cn problems` says what happens next");
                Instant::now()
            });
            // A host whose log is sound stays in Raft for as long as the others need its vote.
            let has_stopped = self.metrics().running_state.is_err();
            self.0.links.condition.set_withdrawn(has_stopped || self.others_form_a_majority());
            if self.0.links.condition.is_withdrawn() && self.may_refill(&fault).await {
                tracing::warn!("the leader agrees; setting this host's files aside to be refilled");
                let store = self.0.store.clone();
                blocking(move || Ok(store.folder().set_files_aside_at_next_start()?)).await?;
                return Ok(());
            }
            if !has_tried_copying && since.elapsed() >= DELAY_BEFORE_COPYING {
                has_tried_copying = true;
                if self.leave_damaged_documents_behind().await {
                    return Ok(());
                }
            }
        }
    }

    /// Completes a refill: when this host is a voter again, deletes the files that it set aside.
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

    /// Whether the other voters that are linked and have no fault are a majority without this host.
    fn others_form_a_majority(&self) -> bool {
        let voters = self.voters();
        let sound = voters
            .iter()
            .filter(|voter| self.link_to_member(voter).is_some_and(|link| link.is_sound()));
        sound.count() * 2 > voters.len()
    }

    /// Asks for the leader's permission. A withdrawn host does not know who leads, so it asks every
    /// host.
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
        let last = self.last_refill().await.ok()??;
        is_under_way(&last, &self.raft_members()).then_some(last)
    }

    async fn last_refill(&self) -> crate::store::Result<Option<Refill>> {
        self.0.store.look_up(|view| view.mark(REFILL)).await
    }

    /// On the leader, commits the permission for `host` to be refilled. Only one host is refilled
    /// at a time.
    pub(super) async fn allow_refill(
        &self,
        host: HostName,
        fault: Fault,
    ) -> Result<(), Unavailable> {
        if !self.is_leader() {
            return Err(Unavailable::NotLeader);
        }
        let last = self.last_refill().await.map_err(Unavailable::other)?;
        let raft_members = self.raft_members();
        if let Some(other) = &last
            && other.host != host
            && is_under_way(other, &raft_members)
        {
            return Err(Unavailable::other(format_args!("{} is being refilled", other.host)));
        }
        let news = format!("{host} is refilled, since {fault}");
        let old_member = raft_members.iter().find(|member| member.host == host && member.is_voter);
        let refill = Refill { old_id: old_member.map_or(0, |member| member.id), host, fault };
        let permission = Command::new(Op::swap_mark(REFILL, last.as_ref(), &refill));
        self.propose_here(permission).await?.map_err(Unavailable::other)?;
        tracing::warn!(host = %refill.host, fault = %refill.fault, "a host is to be refilled");
        let event = Event::new(EventKind::Operator, Timestamp::now(), &news);
        // The permission stands whether or not the event is recorded.
        if let Err(cause) = self.propose_here(Command::new(Op::Note(event))).await {
            tracing::warn!(%cause, "the refill could not be recorded as an event");
        }
        Ok(())
    }

    /// Copies the state without its damaged documents, and returns whether that worked. A single
    /// host has nobody to be refilled from, but it can fetch documents from its Member Nodes again.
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
