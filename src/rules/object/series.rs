//! This module finds the head of a series, which is its current version, and decides who may add one.
//!
//! Taking the latest upload would be simpler, but links between versions are better evidence than dates.
//! The links may be missing, one-sided or circular, so dates settle what they leave open.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::model::series::SeriesVersion;
use crate::types::{Permission, Pid, Subject, SystemMetadata};

/// The head depends only on the set of versions, never on the order in which they came.
/// `is_registered` tells whether an object outside the series exists.
pub fn head<'a>(
    versions: &'a [SeriesVersion],
    is_registered: impl Fn(&Pid) -> bool,
) -> Option<&'a Pid> {
    let age = |version: &&'a SeriesVersion| (version.uploaded, &version.pid);
    let mut living: Vec<&SeriesVersion> =
        versions.iter().filter(|version| !version.deleted).collect();
    living.sort_by_key(age);
    let members: BTreeSet<&Pid> = living.iter().map(|version| &version.pid).collect();
    // Of two that obsolete the same object, the later one wins.
    let successors: BTreeMap<&Pid, &SeriesVersion> =
        living.iter().filter_map(|version| Some((version.obsoletes.as_ref()?, *version))).collect();
    // The chain ends at a version whose successor is outside the series. It does not end if that
    // successor is merely unknown to us, and a further version in the series obsoletes it.
    let is_end = |version: &&&SeriesVersion| match &version.obsoleted_by {
        None => true,
        Some(next) if members.contains(next) => false,
        Some(next) => is_registered(next) || !successors.contains_key(next),
    };
    // Start at the latest end, and follow the `obsoletes` links that have no `obsoletedBy` to match.
    let mut current = *living.iter().rfind(is_end).or(living.last())?;
    let mut visited = BTreeSet::from([&current.pid]);
    while let Some(next) = successors.get(&current.pid).filter(|next| visited.insert(&next.pid)) {
        current = next;
    }
    Some(&current.pid)
}

/// Whether a newcomer has a claim to the series whose head is `head`.
pub fn may_join(newcomer: &Record, head: &SystemMetadata) -> bool {
    let meta = &newcomer.meta;
    let owner = &meta.rights_holder;
    // Any holder can write an authority into a record, so that counts only from the authority itself.
    let shares_authority = !newcomer.second_hand && meta.authority == head.authority;
    let is_named = head.obsoleted_by.iter().chain(&head.obsoletes).any(|pid| *pid == meta.pid);
    shares_authority || is_named || may_change(owner, head)
}

/// Whether the newcomer's submitter has a claim to the series, wherever the new version lies.
pub fn may_submit(newcomer: &SystemMetadata, head: &SystemMetadata) -> bool {
    let Some(submitter) = newcomer.submitter.as_ref().filter(|it| !it.is_symbolic()) else {
        return false;
    };
    head.submitter.as_ref().is_some_and(|who| who.same_as(submitter)) || may_change(submitter, head)
}

/// Whether one of the person's linked identities or groups has a claim to the series.
pub fn may_continue(person: &Caller, head: &SystemMetadata) -> bool {
    person.particular_names().any(|name| may_change(&name, head))
}

/// Whether the subject is the rights holder, or is named in a rule that grants `changePermission`.
fn may_change(subject: &Subject, meta: &SystemMetadata) -> bool {
    meta.rights_holder.same_as(subject)
        || meta
            .access
            .grants()
            .any(|(who, granted)| granted == Permission::Change && who.same_as(subject))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::{id, meta, start};
    use crate::types::{Timestamp, arbitrary};

    /// Number, obsoletes, obsoleted by, upload time. Numbers above 7 are registered elsewhere.
    type Link = (u8, Option<u8>, Option<u8>, i64);

    fn head_of(links: &[Link]) -> Option<u8> {
        let pid = |number: u8| number.to_string().parse::<Pid>().unwrap();
        let version = |&(own, before, after, at): &Link| SeriesVersion {
            pid: pid(own),
            obsoletes: before.map(pid),
            obsoleted_by: after.map(pid),
            uploaded: Some(Timestamp::from_millis(at)),
            deleted: false,
        };
        let versions: Vec<SeriesVersion> = links.iter().map(version).collect();
        head(&versions, |pid| pid.as_str() > "7").map(|pid| pid.as_str().parse().unwrap())
    }

    #[test]
    fn links_beat_dates_and_dates_settle_the_rest() {
        assert_eq!(
            head_of(&[(1, None, Some(2), 9), (2, None, None, 1)]),
            Some(2),
            "forward link only"
        );
        assert_eq!(
            head_of(&[(1, None, None, 9), (2, Some(1), None, 1)]),
            Some(2),
            "backward link only"
        );
        assert_eq!(head_of(&[(1, None, Some(2), 9), (3, Some(2), None, 1)]), Some(3), "a gap");
        assert_eq!(
            head_of(&[(1, None, Some(2), 1), (2, Some(1), Some(8), 2)]),
            Some(2),
            "moved on"
        );
        assert_eq!(head_of(&[(1, None, None, 1), (2, None, None, 2)]), Some(2), "no links");
        assert_eq!(
            head_of(&[(1, None, None, 9), (2, Some(1), None, 2), (3, Some(1), None, 3)]),
            Some(3)
        );
        assert!(
            head_of(&[(1, Some(2), Some(2), 1), (2, Some(1), Some(1), 2)]).is_some(),
            "a cycle"
        );
    }

    #[test]
    fn a_stranger_joins_no_series_by_naming_its_submitter_or_its_authority() {
        let mut head =
            SystemMetadata { submitter: Some("CN=submitter".parse().unwrap()), ..meta() };
        let pid = "next".parse().unwrap();
        let rights_holder = "CN=stranger".parse().unwrap();
        let mut newcomer =
            Record::new(SystemMetadata { pid, rights_holder, ..head.clone() }, start());
        assert!(may_join(&newcomer, &head));
        newcomer.second_hand = true;
        assert!(!may_join(&newcomer, &head));
        newcomer.second_hand = false;
        newcomer.meta.authority = Some(id("B"));
        assert!(!may_join(&newcomer, &head));
        head.obsoleted_by = Some(newcomer.meta.pid.clone());
        assert!(may_join(&newcomer, &head));
    }

    fn tangle() -> impl Strategy<Value = Vec<Link>> {
        let link = || proptest::option::of(0..10u8);
        let numbered =
            |links: Vec<_>| (0..).zip(links).map(|(n, (a, b, at))| (n, a, b, at)).collect();
        proptest::collection::vec((link(), link(), 0..3i64), 1..7).prop_map(numbered)
    }

    proptest! {
        #![proptest_config(arbitrary::seeded())]

        #[test]
        fn the_head_is_a_member_whatever_the_order_of_arrival(
            (links, shuffled) in tangle().prop_flat_map(|links| (Just(links.clone()), Just(links).prop_shuffle()))
        ) {
            prop_assert!(head_of(&links).is_some_and(|head| usize::from(head) < links.len()));
            prop_assert_eq!(head_of(&links), head_of(&shuffled));
        }
    }
}
