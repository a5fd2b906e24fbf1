//! What a member actor should record about its node, given what it has seen.

use super::audit::RecentChecks;
use super::breaker::Breaker;
use super::registry::{Member, NodeChange};
use super::settings::Settings;
use crate::types::{NodeState, Timestamp};

pub struct Observed<'a> {
    pub breaker: &'a Breaker,
    /// A fresh actor's breaker is closed without knowing anything.
    pub has_pinged: bool,
    pub checks: &'a RecentChecks,
    pub certificate: Option<Timestamp>,
    /// The start of the last full harvest, if all that it found has been fetched or tried.
    pub compared_as_of: Option<Timestamp>,
}

pub fn next_change(
    member: &Member,
    seen: &Observed<'_>,
    settings: &Settings,
    now: Timestamp,
) -> Option<NodeChange> {
    let is_suspected = member.suspected.is_some();
    let is_believed = member.believed_until.is_some_and(|until| now < until);
    let outage_cause = match member.node.state {
        _ if seen.breaker.is_open() => Some(seen.breaker.last_error.clone().unwrap_or_default()),
        NodeState::Down => Some("its registration says state=\"down\"".into()),
        _ => None,
    };
    match (&member.down, outage_cause) {
        (None, Some(cause)) => return Some(NodeChange::Down { cause }),
        (Some(_), None) => {
            return (seen.has_pinged && seen.breaker.failures == 0).then_some(NodeChange::Up);
        }
        (Some(outage), Some(_)) => {
            let has_lasted = now >= outage.since + settings.members.offline_after.0;
            return (has_lasted && !outage.offline).then_some(NodeChange::Offline);
        }
        _ if member.unreconciled.is_some_and(|since| Some(since) <= seen.compared_as_of) => {
            return Some(NodeChange::Reconciled);
        }
        _ => {}
    }
    match seen.checks.warrant_suspicion(is_suspected, &settings.audit) {
        true if !is_suspected && !is_believed => Some(NodeChange::Suspect),
        false if is_suspected => Some(NodeChange::Trust),
        // Several servers may stand behind one name, so only a later date is news.
        _ => seen
            .certificate
            .filter(|end| Some(*end) > member.server_certificate)
            .map(NodeChange::ServerCertificate),
    }
}
