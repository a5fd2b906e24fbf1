//! This part of a member actor watches the node's health. It pings the node, gathers what has been
//! seen of it, and commits the changes that `rules/nodes/health.rs` derives from that.

use std::sync::Arc;

use tokio::time::Instant;

use super::message::{MemberContext, MemberMessage, REPEAT_DELAY};
use super::node_handle::NodeHandle;
use crate::model::command::Op;
use crate::model::counters::Counter;
use crate::model::harvest::HarvestState;
use crate::model::registry::{Member, NodeChange};
use crate::model::version::ClusterVersion;
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::rules::nodes::health::{HealthEvidence, RecentChecks, next_change};
use crate::types::{NodeId, Timestamp};

/// What the other hosts say of a node that this host cannot reach.
enum SecondOpinion {
    Unasked,
    Awaited,
    Received { at: Instant, is_outage_confirmed: bool },
}

pub struct HealthWatch {
    handle: Arc<NodeHandle>,
    recent_checks: RecentChecks,
    /// When the last ping ended, whether or not it succeeded.
    last_ping: Option<Instant>,
    is_pinging: bool,
    /// Whether a change is being committed. The next change waits for it.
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

    /// Starts whatever is due: a ping, a request for a second opinion, or the commit of a change.
    pub fn watch(&mut self, me: &mut MemberContext, member: &Member, federation: &Federation) {
        let breaker = self.handle.gate.breaker();
        let interval = breaker.ping_interval(federation.settings.members.ping_period.0);
        match self.last_ping.and_then(|last| interval.checked_sub(last.elapsed())) {
            Some(wait) => me.wake_in(wait),
            None if self.is_pinging => {}
            None => self.start_ping(me, member, federation),
        }

        let is_unreachable = breaker.is_open() && member.down.is_some();
        let is_outage_confirmed = self.seek_second_opinion(me, is_unreachable, federation);
        let observed = HealthEvidence {
            breaker: &breaker,
            has_pinged: self.last_ping.is_some(),
            checks: &self.recent_checks,
            certificate: self.handle.transport.certificate_expires(),
            compared_as_of: self.compared_as_of(&member.node.id, federation),
            is_outage_confirmed,
        };
        let change = next_change(member, &observed, &federation.settings, federation.earliest());
        if let Some(change) = change
            && !self.is_recording_health
        {
            self.start_recording(me, member.node.id.clone(), change);
        }
    }

    fn start_ping(&mut self, me: &mut MemberContext, member: &Member, federation: &Federation) {
        let client = self.handle.client(member, federation);
        let handle = self.handle.clone();
        self.is_pinging = true;
        // The message carries no outcome, because the client reports that to the breaker.
        me.spawn(async move {
            if let Ok(node_time) = client.ping().await {
                if let Some(time) = node_time {
                    handle.cluster.clock().hear_node(&handle.fence.node, time);
                }
                record_first_answer(&handle).await;
            }
            MemberMessage::PingEnded
        });
    }

    /// The start of the last complete full harvest, unless some fetch has yet to be tried.
    fn compared_as_of(&self, node: &NodeId, federation: &Federation) -> Option<Timestamp> {
        let failing_fetches = federation.counters.get(&Counter::FailingFetches(node.clone()));
        let harvests = self.handle.store().cached().harvests;
        let last_full = harvests.get(node).and_then(HarvestState::last_complete);
        // This is read after `last_full`, so that it includes the fetches which that harvest queued.
        let fetches = self.handle.store().cached().counters.tasks(node, Lane::Fetch);
        if fetches <= failing_fetches { last_full } else { None }
    }

    fn start_recording(&mut self, me: &mut MemberContext, id: NodeId, change: NodeChange) {
        let handle = self.handle.clone();
        self.is_recording_health = true;
        me.spawn(async move {
            let op = Op::ChangeNode { id: id.clone(), change: change.clone() };
            let outcome = handle.commit(op).await;
            // A change that could not be committed is tried again, and would be logged at each try.
            if outcome.is_ok() {
                log_change(&id, &change);
            }
            tokio::time::sleep(REPEAT_DELAY).await;
            MemberMessage::HealthRecorded(outcome)
        });
    }

    /// Asks the other hosts to try the node, once in each ping period of an outage. Gives true if
    /// their answer confirms the outage and is less than a period old, or if there is no other host
    /// to ask.
    fn seek_second_opinion(
        &mut self,
        me: &mut MemberContext,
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
        let ping_period = federation.settings.members.ping_period.0;
        match self.second_opinion {
            SecondOpinion::Awaited => false,
            SecondOpinion::Received { at, is_outage_confirmed } if at.elapsed() < ping_period => {
                is_outage_confirmed
            }
            SecondOpinion::Unasked | SecondOpinion::Received { .. } => {
                let handle = self.handle.clone();
                self.second_opinion = SecondOpinion::Awaited;
                me.spawn(async move {
                    let is_outage_confirmed = handle.confirm_outage().await;
                    MemberMessage::SecondOpinion(is_outage_confirmed)
                });
                false
            }
        }
    }

    pub fn ping_ended(&mut self) {
        self.last_ping = Some(Instant::now());
        self.is_pinging = false;
    }

    pub fn second_opinion_arrived(&mut self, is_outage_confirmed: bool) {
        self.second_opinion = SecondOpinion::Received { at: Instant::now(), is_outage_confirmed };
    }

    pub fn recording_ended(&mut self) {
        self.is_recording_health = false;
    }

    /// Counts a check of a copy, since a node on which too many checks fail becomes suspected.
    pub fn check_ended(&mut self, passed: bool) {
        self.recent_checks.note(passed, Timestamp::now());
    }
}

/// The node list shows a successful ping only for a node of which this has been recorded.
async fn record_first_answer(handle: &NodeHandle) {
    let node = &handle.fence.node;
    if handle.store().cached().counters.get(&Counter::Answered(node.clone())) == 0
        && handle.store().version() >= ClusterVersion::ACCOUNTS
        && let Err(cause) = handle.commit(Op::NodeAnswered(node.clone())).await
    {
        // The next ping tries again.
        tracing::debug!(%node, %cause, "a node's first answer could not be recorded");
    }
}

fn log_change(node: &NodeId, change: &NodeChange) {
    let news = change.describe();
    if matches!(change, NodeChange::Down { .. } | NodeChange::Offline | NodeChange::Suspect) {
        tracing::warn!(%node, news, "a node's health changed");
    } else {
        tracing::info!(%node, news, "a node's health changed");
    }
}
