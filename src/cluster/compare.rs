//! What hosts tell each other with every heartbeat, and what each concludes from it.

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

/// What one other voter's rows are like, compared with ours and with the others'.
struct Comparison {
    with_us: Agreement,
    agrees_with: BTreeMap<HostName, u64>,
}

/// The entry by which this host differs from a majority that agrees among itself, if it does.
fn divergence(others: &BTreeMap<HostName, Comparison>, voters: usize) -> Option<u64> {
    others.values().find_map(|other| {
        let Agreement::DiffersAt(index) = other.with_us else { return None };
        // An agreement from before that entry says nothing about it.
        let allies = (other.agrees_with.iter())
            .filter(|(host, up_to)| others.contains_key(*host) && **up_to >= index);
        ((1 + allies.count()) * 2 > voters).then_some(index)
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

    /// A host with a fault shows none, since it may have applied entries that were never committed.
    pub(super) async fn lineage(&self) -> Lineage {
        if self.fault().is_some() {
            return Lineage::default();
        }
        self.0.store.look_up(|view| view.lineage()).await.unwrap_or_default()
    }

    /// `applied` is how far the asking host is.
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

    /// An error means that the link must be closed.
    pub(super) async fn compare_with(
        &self,
        link: &Link,
        status: HostStatus,
        round_trip: Duration,
    ) -> anyhow::Result<()> {
        let voters =
            Vec::from_iter(self.raft_members().into_iter().filter(|member| member.is_voter));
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

        let comparisons = voters.iter().filter_map(|member| {
            let link = self.0.links.to(&member.host).filter(|link| link.peer.id == member.id)?;
            let agrees_with = link.status().agrees_with.clone();
            Some((member.host.clone(), Comparison { with_us: link.agreement(), agrees_with }))
        });
        if let Some(index) = divergence(&comparisons.collect(), voters.len()) {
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
