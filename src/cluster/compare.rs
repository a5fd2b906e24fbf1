//! Hosts exchange their status with every heartbeat on a link. This module builds this host's
//! status, and compares another host's with it.
//!
//! A status holds two hashes as of one entry: of the log, and of the rows that were made of it. If
//! the logs differ, the two hosts have *forked*, and are kept apart. If only the rows differ, one
//! of the two has *diverged*. A host concludes that it is that one only if it differs from a
//! majority that agrees among itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::links::{Agreement, Link};
use crate::model::clock::ClockVerdict;
use crate::model::hosts::{Fault, OtherProfiles, Profile};
use crate::model::marks::Lineage;
use crate::model::rpc::HostStatus;
use crate::types::HostName;

/// How another voter's rows compare with this host's and with the other hosts'.
struct Comparison {
    with_us: Agreement,
    /// The hosts whose rows that voter has found to be like its own, each up to which entry.
    agrees_with: BTreeMap<HostName, u64>,
}

/// The entry by which this host differs from a majority that agrees among itself, if it does.
fn divergence(others: &BTreeMap<HostName, Comparison>, voters: usize) -> Option<u64> {
    others.values().find_map(|other| {
        let Agreement::DiffersAt(index) = other.with_us else { return None };
        // An agreement from before that entry says nothing about the entry.
        let agreeing = other
            .agrees_with
            .iter()
            .filter(|(host, up_to)| others.contains_key(*host) && **up_to >= index)
            .count();
        let is_majority = (1 + agreeing) * 2 > voters;
        is_majority.then_some(index)
    })
}

impl Cluster {
    pub fn set_profile(&self, profile: Profile) {
        *self.0.profile.lock() = Arc::new(profile);
    }

    /// What the other hosts last said. It is the same `Arc` until one of them says something else.
    pub fn other_profiles(&self) -> Arc<OtherProfiles> {
        self.0.other_profiles.lock().clone()
    }

    /// Stores the profile of `host`, and forgets those of hosts that have left the membership.
    fn note_profile(&self, host: &HostName, profile: &Arc<Profile>) {
        let raft_members = self.raft_members();
        let is_member =
            |other: &HostName| other == host || raft_members.iter().any(|it| it.host == *other);
        let mut known = self.0.other_profiles.lock();
        if known.get(host) != Some(profile) || !known.keys().all(is_member) {
            let mut updated = OtherProfiles::clone(&known);
            updated.insert(host.clone(), profile.clone());
            updated.retain(|other, _| is_member(other));
            *known = Arc::new(updated);
        }
    }

    pub fn are_other_clocks_trusted(&self) -> bool {
        self.0.links.open.read().values().all(|link| link.status().clock == ClockVerdict::Trusted)
    }

    /// A host with a fault shows an empty lineage, since it may have applied entries that were
    /// never committed.
    pub(super) async fn lineage(&self) -> Lineage {
        if self.fault().is_some() {
            return Lineage::default();
        }
        self.0.store.look_up(|view| view.lineage()).await.unwrap_or_default()
    }

    /// The reply to a heartbeat. `applied` is the last entry that the asking host has applied.
    pub(super) async fn status(&self, applied: u64) -> HostStatus {
        let agreed = |(host, link): (&HostName, &Arc<Link>)| match link.agreement() {
            Agreement::UpTo(index) => Some((host.clone(), index)),
            _ => None,
        };
        let agrees_with = self.0.links.open.read().iter().filter_map(agreed).collect();
        let profile = self.0.profile.lock().clone();
        HostStatus {
            disk_is_full: self.check_disk().await.is_err(),
            lineage: self.lineage().await,
            fault: self.fault(),
            time: self.clock().time_to_report(),
            clock: self.clock().read().verdict,
            profile,
            hashes: self.0.store.hashes_up_to(applied),
            agrees_with,
        }
    }

    /// Judges the peer's reply to a heartbeat. An error means that the link must be closed.
    pub(super) async fn compare_with(
        &self,
        link: &Link,
        status: HostStatus,
        round_trip: Duration,
    ) -> anyhow::Result<()> {
        let voters = self.voters();
        self.clock().set_voters(voters.len());
        self.clock().hear_host(&link.peer.host, status.time, round_trip);
        let mut fork = self.lineage().await.fork_from(&status.lineage);
        if let Some((index, theirs)) = status.hashes
            && status.fault.is_none()
            && self.fault().is_none()
            && let Some((own_index, own)) = self.0.store.hashes_up_to(index)
            && own_index == index
        {
            if own.log == theirs.log {
                link.note_comparison(index, own.rows == theirs.rows);
            } else {
                fork = fork.or(Some(index));
            }
        }
        self.note_profile(&link.peer.host, &status.profile);
        link.set_status(status);
        self.0.links.refuse_if_forked(&link.peer, fork)?;

        let mut comparisons = BTreeMap::new();
        for voter in &voters {
            let Some(link) = self.link_to_member(voter) else { continue };
            let agrees_with = link.status().agrees_with.clone();
            comparisons
                .insert(voter.host.clone(), Comparison { with_us: link.agreement(), agrees_with });
        }
        if let Some(index) = divergence(&comparisons, voters.len()) {
            self.note_grave_fault(Fault::Diverged(index)).await;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Agreement::{DiffersAt, UpTo};
    use super::*;

    /// Host a's view of b and c, each with how far it says that it agrees with the other.
    fn verdict(b: (Agreement, u64), c: (Agreement, u64), voters: usize) -> Option<u64> {
        let entry = |own: &str, other: &str, (with_us, up_to)| {
            let agrees_with = [(other.parse().unwrap(), up_to), ("a".parse().unwrap(), 99)].into();
            (own.parse().unwrap(), Comparison { with_us, agrees_with })
        };
        divergence(&[entry("b", "c", b), entry("c", "b", c)].into(), voters)
    }

    #[test]
    fn a_host_has_diverged_only_from_a_majority_that_agreed_on_that_very_entry() {
        assert_eq!(verdict((DiffersAt(7), 9), (DiffersAt(8), 9), 3), Some(7));
        assert_eq!(verdict((DiffersAt(7), 6), (DiffersAt(7), 6), 3), None, "all three differ");
        assert_eq!(verdict((DiffersAt(7), 6), (UpTo(9), 6), 3), None, "b is the odd one");
        assert_eq!(verdict((DiffersAt(7), 9), (DiffersAt(7), 9), 5), None, "two of five");
    }
}
