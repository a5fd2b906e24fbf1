//! This module tracks the hosts that are being sent a snapshot, and holds back log compaction for
//! them. If the entries that follow a snapshot were purged during the transfer, its receiver would
//! need another snapshot at once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::model::raft::RaftId;

/// A receiver that makes no progress for this long is given up, so that a dead one does not hold
/// back compaction for ever.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(60);

struct SnapshotTransfer {
    /// The last entry that the snapshot holds, or that its receiver has taken since.
    reaches: u64,
    last_progress: Instant,
}

#[derive(Default)]
pub struct SnapshotTransfers(BTreeMap<RaftId, SnapshotTransfer>);

impl SnapshotTransfers {
    /// Notes that `to` is being sent part of a snapshot whose last entry is `reaches`.
    pub fn note_part(&mut self, to: RaftId, reaches: u64, now: Instant) {
        self.0.insert(to, SnapshotTransfer { reaches, last_progress: now });
    }

    /// Returns how far a purge up to `wanted` may go, and forgets the transfers that need no more
    /// waiting for. `matched` has the last replicated entry of each host that this host leads.
    pub fn allow(&mut self, wanted: u64, matched: &BTreeMap<RaftId, u64>, now: Instant) -> u64 {
        let mut allowed = wanted;
        self.0.retain(|host, transfer| {
            let Some(&replicated) = matched.get(host) else { return false };
            if replicated > transfer.reaches {
                *transfer = SnapshotTransfer { reaches: replicated, last_progress: now };
            }
            let has_caught_up = replicated >= wanted.max(transfer.reaches);
            let is_waited_for = !has_caught_up && now < transfer.last_progress + PROGRESS_TIMEOUT;
            if is_waited_for {
                allowed = allowed.min(transfer.reaches);
            }
            is_waited_for
        });
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Host 2 gets a snapshot up to entry 100; then come purges, each with what hosts have.
    fn allowed<const N: usize>(after: Duration, purges: [(u64, &[(RaftId, u64)]); N]) -> [u64; N] {
        let mut snapshot_transfers = SnapshotTransfers::default();
        let sent = Instant::now();
        snapshot_transfers.note_part(2, 100, sent);
        purges.map(|(wanted, has)| {
            snapshot_transfers.allow(wanted, &has.iter().copied().collect(), sent + after)
        })
    }

    #[test]
    fn the_log_waits_from_the_snapshot_on_and_goes_as_its_receiver_catches_up() {
        let purges: [(u64, &[_]); 4] =
            [(60, &[(2, 70)]), (300, &[(2, 70)]), (400, &[(2, 250)]), (500, &[(2, 520)])];
        assert_eq!(allowed(Duration::ZERO, purges), [60, 100, 250, 500]);
    }

    #[test]
    fn nothing_waits_for_a_host_that_is_only_behind_or_that_caught_up_before() {
        let purges: [(u64, &[_]); 2] = [(300, &[(2, 300), (3, 0)]), (900, &[(2, 300), (3, 0)])];
        assert_eq!(allowed(Duration::ZERO, purges), [300, 900]);
    }

    #[test]
    fn a_host_that_no_longer_leads_keeps_nothing_back() {
        assert_eq!(allowed(Duration::ZERO, [(300, &[])]), [300]);
    }

    #[test]
    fn a_receiver_that_went_silent_is_given_up() {
        assert_eq!(allowed(PROGRESS_TIMEOUT / 2, [(300, &[(2, 0)])]), [100]);
        assert_eq!(allowed(PROGRESS_TIMEOUT, [(300, &[(2, 0)])]), [300]);
    }

    #[test]
    fn a_receiver_that_takes_entries_is_waited_for_however_long_it_needs() {
        let purges: [(u64, &[_]); 2] = [(300, &[(2, 150)]), (400, &[(2, 150)])];
        assert_eq!(allowed(PROGRESS_TIMEOUT * 10, purges), [150, 150]);
    }
}
