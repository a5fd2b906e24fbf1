//! What a member actor should record about its node, given what it has seen.

use super::audit::RecentChecks;
use super::breaker::Breaker;
use super::registry::{Member, NodeChange};
use super::settings::Settings;
use crate::types::Timestamp;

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
    let cause = || seen.breaker.last_error.clone().unwrap_or_default();
    let is_suspected = member.suspected.is_some();
    let is_believed = member.believed_until.is_some_and(|until| now < until);
    match &member.down {
        None if seen.breaker.is_open() => return Some(NodeChange::Down { cause: cause() }),
        Some(_) if seen.has_pinged && seen.breaker.failures == 0 => return Some(NodeChange::Up),
        Some(outage) => {
            let has_lasted = now >= outage.since + settings.members.offline_after.0;
            return (seen.breaker.is_open() && has_lasted && !outage.offline)
                .then_some(NodeChange::Offline);
        }
        None if member.unreconciled.is_some_and(|since| Some(since) <= seen.compared_as_of) => {
            return Some(NodeChange::Reconciled);
        }
        None => {}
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
