//! What a member actor should record about its node, given what it has seen.

use std::collections::VecDeque;

use super::breaker::Breaker;
use crate::model::registry::{Member, NodeChange};
use crate::model::settings::{AuditSettings, Settings};
use crate::types::{NodeState, Timestamp};

pub struct Observed<'a> {
    pub breaker: &'a Breaker,
    /// A fresh actor's breaker is closed without knowing anything.
    pub has_pinged: bool,
    pub checks: &'a RecentChecks,
    pub certificate: Option<Timestamp>,
    /// The start of the last full harvest, if all that it found has been fetched or tried.
    pub compared_as_of: Option<Timestamp>,
    /// Another host has failed to reach the node too, or there is no other host.
    pub is_outage_confirmed: bool,
}

/// `now` must be a time that has surely come, since an offline node's copies are made anew.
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
            let is_sure = seen.is_outage_confirmed || member.node.state == NodeState::Down;
            return (has_lasted && is_sure && !outage.offline).then_some(NodeChange::Offline);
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

/// The last hour's checks of copies that were thought good, by the minute.
#[derive(Debug, Default)]
pub struct RecentChecks {
    minutes: VecDeque<(i64, u32, u32)>,
    passed_in_a_row: u32,
}

impl RecentChecks {
    /// This many good checks in a row show that a node has recovered.
    const RECOVERED: u32 = 20;

    pub fn note(&mut self, passed: bool, now: Timestamp) {
        let minute = now.millis() / 60_000;
        self.minutes.retain(|(at, ..)| (minute - 59..=minute).contains(at));
        if self.minutes.back().is_none_or(|(at, ..)| *at != minute) {
            self.minutes.push_back((minute, 0, 0));
        }
        if let Some((_, good, bad)) = self.minutes.back_mut() {
            *(if passed { good } else { bad }) += 1;
        }
        self.passed_in_a_row = if passed { self.passed_in_a_row.saturating_add(1) } else { 0 };
    }

    /// Whether the node should be under suspicion, given whether it is.
    pub fn warrant_suspicion(&self, suspected: bool, settings: &AuditSettings) -> bool {
        let (good, bad) = self.minutes.iter().fold((0, 0), |sum, it| (sum.0 + it.1, sum.1 + it.2));
        let clustered = bad > settings.suspect_after.get() && bad > good;
        (suspected || clustered) && self.passed_in_a_row < Self::RECOVERED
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
                (0..count)
                    .for_each(|_| recent.note(passed, start() + Duration::from_secs(60 * minute)));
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
