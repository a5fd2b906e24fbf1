//! This module says what a member actor should record about its node, given what the actor has seen.

use std::collections::VecDeque;

use super::breaker::Breaker;
use crate::model::registry::{Member, NodeChange};
use crate::model::settings::{AuditSettings, Settings};
use crate::types::{NodeState, Timestamp};

/// What a member actor has seen of its node.
pub struct HealthEvidence<'a> {
    pub breaker: &'a Breaker,
    /// A new actor's breaker is closed although it knows nothing, so only a ping shows that the
    /// node is up.
    pub has_pinged: bool,
    pub checks: &'a RecentChecks,
    /// When the certificate that the node serves expires.
    pub certificate: Option<Timestamp>,
    /// The start of the last full harvest, if all that it found has been fetched or tried.
    pub compared_as_of: Option<Timestamp>,
    /// Another host has failed to reach the node too, or there is no other host.
    pub is_outage_confirmed: bool,
}

/// The most pressing change to record, if there is one.
///
/// `now` must be a time that has surely come, since an offline node's copies are made anew.
pub fn next_change(
    member: &Member,
    seen: &HealthEvidence<'_>,
    settings: &Settings,
    now: Timestamp,
) -> Option<NodeChange> {
    match (&member.down, outage_cause(member, seen)) {
        (None, None) => change_while_up(member, seen, settings, now),
        (None, Some(cause)) => Some(NodeChange::Down { cause }),
        (Some(_), None) => {
            (seen.has_pinged && seen.breaker.failures == 0).then_some(NodeChange::Up)
        }
        (Some(outage), Some(_)) => {
            let has_lasted = now >= outage.since + settings.members.offline_after.0;
            let is_sure = seen.is_outage_confirmed || member.node.state == NodeState::Down;
            (has_lasted && is_sure && !outage.offline).then_some(NodeChange::Offline)
        }
    }
}

/// Why the node is down at present, if it is.
fn outage_cause(member: &Member, seen: &HealthEvidence<'_>) -> Option<String> {
    if seen.breaker.is_open() {
        Some(seen.breaker.last_error.clone().unwrap_or_default())
    } else if member.node.state == NodeState::Down {
        Some("its registration says state=\"down\"".into())
    } else {
        None
    }
}

fn change_while_up(
    member: &Member,
    seen: &HealthEvidence<'_>,
    settings: &Settings,
    now: Timestamp,
) -> Option<NodeChange> {
    if member.unreconciled.is_some_and(|since| Some(since) <= seen.compared_as_of) {
        return Some(NodeChange::Reconciled);
    }
    let is_suspected = member.suspected.is_some();
    let warrants_suspicion = seen.checks.warrant_suspicion(is_suspected, &settings.audit);
    if warrants_suspicion && !is_suspected && !member.is_believed(now) {
        return Some(NodeChange::Suspect);
    }
    if is_suspected && !warrants_suspicion {
        return Some(NodeChange::Trust);
    }
    // Several servers may stand behind one name, so only a later date is news.
    let expires = seen.certificate?;
    (Some(expires) > member.server_certificate).then_some(NodeChange::ServerCertificate(expires))
}

/// The checks that ended within one minute.
#[derive(Debug)]
struct Minute {
    /// Minutes since the Unix epoch.
    number: i64,
    passed: u32,
    failed: u32,
}

/// The last hour's checks of copies that were thought good, by the minute.
#[derive(Debug, Default)]
pub struct RecentChecks {
    minutes: VecDeque<Minute>,
    passed_in_a_row: u32,
}

impl RecentChecks {
    /// This many good checks in a row show that a node has recovered.
    const RECOVERED: u32 = 20;

    pub fn note(&mut self, passed: bool, now: Timestamp) {
        let number = now.millis() / 60_000;
        self.minutes.retain(|minute| (number - 59..=number).contains(&minute.number));
        if self.minutes.back().is_none_or(|last| last.number != number) {
            self.minutes.push_back(Minute { number, passed: 0, failed: 0 });
        }
        if let Some(current) = self.minutes.back_mut() {
            if passed {
                current.passed += 1;
            } else {
                current.failed += 1;
            }
        }
        self.passed_in_a_row = if passed { self.passed_in_a_row.saturating_add(1) } else { 0 };
    }

    /// Whether the node should be suspected, given whether it is. Suspicion begins when many checks
    /// have failed, and more than have passed. It ends only with a run of good checks.
    pub fn warrant_suspicion(&self, suspected: bool, settings: &AuditSettings) -> bool {
        let passed: u32 = self.minutes.iter().map(|minute| minute.passed).sum();
        let failed: u32 = self.minutes.iter().map(|minute| minute.failed).sum();
        let is_failing = failed > settings.suspect_after.get() && failed > passed;
        (suspected || is_failing) && self.passed_in_a_row < Self::RECOVERED
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::rules::fixtures::start;

    #[test]
    fn only_many_failures_that_are_most_checks_raise_suspicion() {
        let settings = AuditSettings::default();
        let after = |runs: &[(bool, u32, u64)], suspected| {
            let mut recent = RecentChecks::default();
            for &(passed, count, minute) in runs {
                for _ in 0..count {
                    recent.note(passed, start() + Duration::from_secs(60 * minute));
                }
            }
            recent.warrant_suspicion(suspected, &settings)
        };
        assert!(after(&[(false, 101, 0)], false));
        assert!(!after(&[(false, 100, 0)], false));
        assert!(!after(&[(true, 500, 0), (false, 101, 1)], false));
        assert!(!after(&[(false, 60, 0), (false, 60, 61)], false));
        assert!(after(&[(true, 19, 0)], true) && !after(&[(true, 20, 0)], true));
    }
}
