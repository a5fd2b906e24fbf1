//! Watches a node's health.

use std::sync::Arc;

use tokio::time::Instant;

use super::message::{Me, MemberMessage, REPEAT_DELAY};
use super::node_handle::NodeHandle;
use crate::model::command::Op;
use crate::model::counters::Counter;
use crate::model::harvest::HarvestState;
use crate::model::registry::Member;
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::rules::nodes::health::{Observed, RecentChecks, next_change};
use crate::types::Timestamp;

#[derive(Default)]
enum SecondOpinion {
    #[default]
    Unasked,
    Awaited,
    Received {
        at: Instant,
        is_outage_confirmed: bool,
    },
}

pub struct HealthWatch {
    handle: Arc<NodeHandle>,
    recent_checks: RecentChecks,
    last_ping: Option<Instant>,
    is_pinging: bool,
    is_recording_health: bool,
    second_opinion: SecondOpinion,
}

impl HealthWatch {
    pub fn new(handle: Arc<NodeHandle>) -> Self {
        Self {
            handle,
            recent_checks: RecentChecks::default(),
            last_ping: None,
            is_pinging: false,
            is_recording_health: false,
            second_opinion: SecondOpinion::Unasked,
        }
    }

    pub fn watch(&mut self, me: &mut Me, member: &Member, federation: &Federation) {
        let breaker = self.handle.gate.breaker();
        let interval = breaker.ping_interval(federation.settings.members.ping_period.0);
        match self.last_ping.and_then(|last| interval.checked_sub(last.elapsed())) {
            Some(wait) => me.wake_in(wait),
            None if self.is_pinging => {}
            None => {
                let client = self.handle.client(member, federation);
                let handle = self.handle.clone();
                self.is_pinging = true;
                // The breaker takes note of how it ends.
                me.spawn(async move {
                    if let Ok(Some(time)) = client.ping().await {
                        handle.cluster.clock().hear_node(&handle.fence.node, time);
                    }
                    MemberMessage::PingEnded
                });
            }
        }
        let is_unreachable = breaker.is_open() && member.down.is_some();
        let is_outage_confirmed = self.seek_second_opinion(me, is_unreachable, federation);
        let certificate = self.handle.transport.certificate_expires();
        let failing = federation.counters.get(&Counter::FailingFetches(member.node.id.clone()));
        let harvests = self.handle.store().cached().harvests;
        let last_full = harvests.get(&member.node.id).and_then(HarvestState::last_complete);
        // Read after `last_full`, so that the run's fetches are in the count.
        let fetches = self.handle.store().cached().counters.tasks(&member.node.id, Lane::Fetch);
        let compared_as_of = last_full.filter(|_| fetches <= failing);
        let observed = Observed {
            breaker: &breaker,
            has_pinged: self.last_ping.is_some(),
            checks: &self.recent_checks,
            certificate,
            compared_as_of,
            is_outage_confirmed,
        };
        if let Some(change) =
            next_change(member, &observed, &federation.settings, federation.earliest())
                .filter(|_| !self.is_recording_health)
        {
            tracing::info!(node = %member.node.id, news = change.describe(), "a node's health changed");
            let (handle, id) = (self.handle.clone(), member.node.id.clone());
            self.is_recording_health = true;
            me.spawn(async move {
                let outcome = handle.commit(Op::ChangeNode { id, change }).await;
                tokio::time::sleep(REPEAT_DELAY).await;
                MemberMessage::HealthRecorded(outcome)
            });
        }
    }

    /// Asks the other hosts once in each ping period of an outage. True while their last word confirms it.
    fn seek_second_opinion(
        &mut self,
        me: &mut Me,
        is_unreachable: bool,
        federation: &Federation,
    ) -> bool {
        if !is_unreachable {
            if !matches!(self.second_opinion, SecondOpinion::Awaited) {
                self.second_opinion = SecondOpinion::Unasked;
            }
            return false;
        }
        if self.handle.cluster.other_voters().is_empty() {
            return true;
        }
        match self.second_opinion {
            SecondOpinion::Awaited => false,
            SecondOpinion::Received { at, is_outage_confirmed }
                if at.elapsed() < federation.settings.members.ping_period.0 =>
            {
                is_outage_confirmed
            }
            _ => {
                let handle = self.handle.clone();
                self.second_opinion = SecondOpinion::Awaited;
                me.spawn(
                    async move { MemberMessage::SecondOpinion(handle.confirm_outage().await) },
                );
                false
            }
        }
    }

    pub fn ping_ended(&mut self) {
        (self.last_ping, self.is_pinging) = (Some(Instant::now()), false);
    }

    pub fn second_opinion_arrived(&mut self, is_outage_confirmed: bool) {
        self.second_opinion = SecondOpinion::Received { at: Instant::now(), is_outage_confirmed };
    }

    pub fn recording_ended(&mut self) {
        self.is_recording_health = false;
    }

    pub fn check_ended(&mut self, passed: bool) {
        self.recent_checks.note(passed, Timestamp::now());
    }
}
