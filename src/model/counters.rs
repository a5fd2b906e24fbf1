//! Counters are running totals. They are updated with every write, so that no report needs a scan.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::event::EventKind;
use super::problem::Cause;
use super::record::Safety;
use super::work::Lane;
use crate::types::{NodeId, Subject};

/// Variants are stored by position, so add new ones at the end.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Counter {
    Objects(Safety),
    /// Objects with one copy left and no node to take another.
    Stranded,
    Problems(Cause),
    Tasks(NodeId, Lane),
    /// Good copies on a node, by the node that is their authority.
    Held {
        holder: NodeId,
        authority: NodeId,
    },
    /// Copies on a node that the audit visits.
    Audited(NodeId),
    /// Good copies on a node whose checksum we have yet to see.
    NeverVerified(NodeId),
    /// The bytes that other nodes' objects take on a node, copies under way included.
    ReplicaBytes(NodeId),
    /// Copies requested from a node as their target and not yet reported.
    Inbound(NodeId),
    /// The same, by source.
    Outbound(NodeId),
    Events(EventKind),
    /// Copies that failed on a node since the last that succeeded.
    FailureStreak(NodeId),
    /// When the last of them failed, in milliseconds.
    LastFailure(NodeId),
    /// All checks of copies so far.
    Checks,
    FailingFetches(NodeId),
    /// The reservations that a subject holds, including those that have lapsed but are still stored.
    Reservations(Subject),
    Accounts,
    Groups,
    /// One if the node has ever answered a ping.
    Answered(NodeId),
}

impl Counter {
    /// Whether it can be recomputed from the records.
    pub fn is_derived(&self) -> bool {
        !matches!(
            self,
            Self::Events(_)
                | Self::FailureStreak(_)
                | Self::LastFailure(_)
                | Self::Checks
                | Self::Reservations(_)
                | Self::Accounts
                | Self::Groups
                | Self::Answered(_)
        )
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Counters(HashMap<Counter, i64>);

impl Counters {
    pub fn get(&self, counter: &Counter) -> u64 {
        self.signed(counter).max(0).unsigned_abs()
    }

    pub fn signed(&self, counter: &Counter) -> i64 {
        self.0.get(counter).copied().unwrap_or(0)
    }

    /// The sum wraps, so that subtracting undoes adding even for absurd sizes.
    pub fn add(&mut self, counter: Counter, amount: i64) {
        match self.signed(&counter).wrapping_add(amount) {
            0 => self.0.remove(&counter),
            total => self.0.insert(counter, total),
        };
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Counter, i64)> {
        self.0.iter().map(|(counter, amount)| (counter, *amount))
    }

    pub fn sum(&self, wanted: impl Fn(&Counter) -> bool) -> u64 {
        self.0.keys().filter(|counter| wanted(counter)).map(|counter| self.get(counter)).sum()
    }

    pub fn objects(&self) -> u64 {
        Safety::ALL.iter().map(|safety| self.get(&Counter::Objects(*safety))).sum()
    }

    /// The number of tasks in this lane, over all nodes.
    pub fn in_lane(&self, lane: Lane) -> u64 {
        self.sum(|counter| matches!(counter, Counter::Tasks(_, own) if *own == lane))
    }

    pub fn tasks(&self, node: &NodeId, lane: Lane) -> u64 {
        self.get(&Counter::Tasks(node.clone(), lane))
    }
}

/// A size as an amount to count. No real object is larger; a claimed one must not overflow the sum.
pub fn countable(size: u64) -> i64 {
    size.min(1 << 48) as i64
}
