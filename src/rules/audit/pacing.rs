//! This module decides in what order, and how fast, a node's copies are audited.
//!
//! Each node has two token buckets, one of checks and one of bytes. Checks accrue at the rate that
//! covers all of the node's copies within the audit period. A copy that was never checked, or that is
//! overdue, needs no check from the bucket, so only the bytes limit how fast a backlog is cleared.

use std::time::Duration;

use foldhash::HashSet;
use serde::Serialize;

use crate::model::record::ObjectCopy;
use crate::model::settings::AuditSettings;
use crate::types::Timestamp;

/// The audit runs this much faster than the period needs, so that a short outage leaves nothing overdue.
const SPEED_UP: f64 = 1.25;
/// How much unused allowance may be saved up.
const MAX_SAVING: Duration = Duration::from_secs(10);

/// The parts of a node's audit order, in the order in which they are served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AuditQueue {
    /// The copy has never been checked.
    NeverTried,
    /// The copy has been checked, and waits for its next turn.
    Resting,
    /// A check is already ordered.
    Pending,
}

impl AuditQueue {
    pub const ALL: [Self; 3] = [Self::NeverTried, Self::Resting, Self::Pending];
}

/// A copy's place in its node's audit order, with the date from which it can become overdue.
pub fn audit_position(copy: &ObjectCopy) -> Option<(AuditQueue, Timestamp)> {
    if !copy.is_on_node() {
        return None;
    }
    Some(match (copy.check, copy.attempted) {
        (Some(_), _) => (AuditQueue::Pending, copy.verified.unwrap_or(copy.added)),
        (None, Some(attempted)) => (AuditQueue::Resting, attempted),
        (None, None) => (AuditQueue::NeverTried, copy.added),
    })
}

/// One node's allowance of checks and of bytes, which both grow with time.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Allowance {
    #[serde(skip)]
    as_of: Timestamp,
    checks: f64,
    /// This may go below zero, so that an object larger than any saving still gets its turn.
    bytes: f64,
}

/// What the pace of a node's audit depends on.
pub struct Pace<'a> {
    pub settings: &'a AuditSettings,
    pub copies: u64,
    /// Copies last tried before this are due at once.
    pub overdue_before: Timestamp,
}

impl<'a> Pace<'a> {
    pub fn new(
        settings: &'a AuditSettings,
        copies: u64,
        due_before: Option<Timestamp>,
        now: Timestamp,
    ) -> Self {
        let overdue_before = (now - settings.period.0).max(due_before.unwrap_or_default());
        Self { settings, copies, overdue_before }
    }

    fn checks_per_second(&self) -> f64 {
        let period = self.settings.period.0.min(self.settings.deep_period.0);
        SPEED_UP * self.copies as f64 / period.as_secs_f64()
    }

    fn bytes_per_second(&self) -> f64 {
        self.settings.bytes_per_second.0.max(1) as f64
    }
}

impl Allowance {
    pub fn new(now: Timestamp) -> Self {
        Self { as_of: now, checks: 0.0, bytes: 0.0 }
    }

    /// Adds what has been earned since the last call. Of bytes, only one second's worth can be saved.
    pub fn accrue(&mut self, pace: &Pace<'_>, now: Timestamp) {
        let elapsed = now.since(self.as_of).as_secs_f64();
        let check_rate = pace.checks_per_second();
        let byte_rate = pace.bytes_per_second();
        let max_checks = 1.0 + (check_rate * MAX_SAVING.as_secs_f64()).min(pace.copies as f64);
        self.checks = (self.checks + check_rate * elapsed).min(max_checks);
        self.bytes = (self.bytes + byte_rate * elapsed).min(byte_rate);
        self.as_of = now;
    }

    /// Pays for checking the next copy in line, or says how long until that can be done.
    pub fn spend(
        &mut self,
        pace: &Pace<'_>,
        last_tried: Option<Timestamp>,
        size: u64,
    ) -> Result<(), Duration> {
        let seconds = |amount: f64| Duration::try_from_secs_f64(amount).unwrap_or(Duration::MAX);
        if self.bytes < 0.0 {
            return Err(seconds(-self.bytes / pace.bytes_per_second()));
        }
        // A copy that was never checked, or is overdue, costs only its bytes.
        if let Some(last_tried) = last_tried
            && last_tried >= pace.overdue_before
        {
            if self.checks < 1.0 {
                let until_earned = seconds((1.0 - self.checks) / pace.checks_per_second());
                let until_overdue = (last_tried + pace.settings.period.0).since(self.as_of);
                return Err(until_earned.min(until_overdue));
            }
            self.checks -= 1.0;
        }
        self.bytes -= size as f64;
        Ok(())
    }
}

/// A node's allowance, and what became of the checks that were paid from it. A check is identified by
/// the row number of its record.
#[derive(Debug, Clone)]
pub struct AuditBudget {
    pub allowance: Allowance,
    /// The checks that the node's member actor last said it had accepted and not finished.
    held: HashSet<u64>,
    /// The checks that were paid for, but that the member actor did not accept. Paying for them again
    /// could hold up the node's audit for hours.
    undelivered: HashSet<u64>,
}

impl AuditBudget {
    pub fn new(now: Timestamp) -> Self {
        Self {
            allowance: Allowance::new(now),
            held: HashSet::default(),
            undelivered: HashSet::default(),
        }
    }

    pub fn is_held(&self, row: u64) -> bool {
        self.held.contains(&row)
    }

    /// Whether any check is outstanding, so that the member actor should be asked even with none to send.
    pub fn awaits_news(&self) -> bool {
        !self.held.is_empty() || !self.undelivered.is_empty()
    }

    /// Like [`Allowance::spend`], except that a check which was already paid for is free.
    pub fn pay(
        &mut self,
        pace: &Pace<'_>,
        row: u64,
        last_tried: Option<Timestamp>,
        size: u64,
    ) -> Result<(), Duration> {
        if self.undelivered.contains(&row) {
            Ok(())
        } else {
            self.allowance.spend(pace, last_tried, size)
        }
    }

    /// Records which checks were sent to the member actor. `held` is the actor's reply, if one came.
    pub fn ordered(&mut self, sent: Vec<u64>, held: Option<Vec<u64>>) {
        if let Some(held) = held {
            self.held = held.into_iter().collect();
        }
        self.undelivered = sent.into_iter().filter(|row| !self.held.contains(row)).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::settings::{Period, Size};
    use crate::rules::fixtures::start;

    /// How many checks are ordered in each 100 seconds, of 1,000 copies with a period of 1,000.
    fn orders(last_checked: Option<Timestamp>, size: u64) -> Vec<usize> {
        let period = Period::seconds(1000);
        let bytes_per_second = Size(100);
        let settings = AuditSettings { period, bytes_per_second, ..Default::default() };
        let mut allowance = Allowance::new(start());
        let each_second = (1..=300).map(|second| {
            let now = start() + Duration::from_secs(second);
            let pace = Pace::new(&settings, 1000, None, now);
            allowance.accrue(&pace, now);
            std::iter::from_fn(|| allowance.spend(&pace, last_checked, size).ok()).count()
        });
        each_second.collect::<Vec<_>>().chunks(100).map(|seconds| seconds.iter().sum()).collect()
    }

    #[test]
    fn checks_are_spread_over_the_period_within_the_byte_budget() {
        assert_eq!(orders(Some(start()), 1), [125, 125, 125]);
        assert_eq!(orders(Some(start()), 1000), [11, 10, 10], "held back by bytes");
        assert_eq!(orders(None, 20), [501, 500, 500], "never checked: bytes alone");
    }

    #[test]
    fn a_round_covers_any_number_of_copies_within_the_period() {
        let settings = AuditSettings::default();
        let mut allowance = Allowance::new(start());
        let mut checks = 0;
        for second in 1..=1000 {
            let now = start() + Duration::from_secs(second);
            let pace = Pace::new(&settings, 10_000_000, None, now);
            allowance.accrue(&pace, now);
            checks += std::iter::from_fn(|| allowance.spend(&pace, Some(now), 1).ok()).count();
        }
        assert!(checks as u64 * settings.period.0.as_secs() / 1000 > 10_000_000, "{checks}");
    }

    #[test]
    fn a_check_that_did_not_arrive_is_paid_for_once() {
        let settings = AuditSettings::default();
        let now = Timestamp::now();
        let pace = Pace::new(&settings, 2, None, now);
        let mut budget = AuditBudget::new(now);
        for reply in [None, Some(Vec::new()), Some(vec![1])] {
            assert!(!budget.is_held(1) && budget.pay(&pace, 1, None, 1 << 40).is_ok());
            assert!(budget.pay(&pace, 2, None, 1).is_err());
            budget.ordered(vec![1], reply);
        }
        budget.ordered(Vec::new(), None);
        assert!(budget.is_held(1));
        budget.ordered(Vec::new(), Some(Vec::new()));
        assert!(!budget.awaits_news() && budget.pay(&pace, 1, None, 1).is_err());
    }
}
