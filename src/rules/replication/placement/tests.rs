//! Which nodes are chosen, and what is done when none will do.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::model::change::{Change, Deletion, ReplicateAnswer};
use crate::model::record::Safety;
use crate::model::registry::{Drain, Outage};
use crate::rules::fixtures::{Story, id, seen, start, wants};
use crate::types::{Property, ReplicaStatus, ReplicationPolicy, arbitrary};

fn add_to_counter(story: &mut Story, counter: Counter, amount: i64) {
    Arc::make_mut(&mut story.federation.counters).add(counter, amount);
}

#[test]
fn the_number_of_copies_follows_the_policy_or_its_absence() {
    let count = |size: u64, policy: Option<(Option<bool>, Option<i32>)>| {
        let policy = policy.map(|(allowed, number_replicas)| ReplicationPolicy {
            allowed,
            number_replicas,
            ..Default::default()
        });
        Story::new("ABCDEF", |meta| (meta.size, meta.replication) = (size, policy)).targets().len()
    };
    assert_eq!(count(1 << 30, None), 2);
    assert_eq!(count((1 << 30) + 1, None), 0);
    assert_eq!(count(1 << 40, Some((None, None))), 3);
    assert_eq!(count(1, Some((Some(true), Some(4)))), 4);
    assert_eq!(count(1, Some((Some(false), Some(4)))), 0);
    assert_eq!(count(1, Some((None, Some(-1)))), 0);
}

#[test]
fn preferred_nodes_go_in_order_even_when_busy_and_blocked_beats_preferred() {
    let mut story = Story::new("ABCDE", wants(2, "CED"));
    story.record.meta.replication.as_mut().unwrap().blocked = vec![id("C")];
    add_to_counter(&mut story, Counter::Inbound(id("E")), 1000);
    assert_eq!(story.targets(), "ED");
}

#[test]
fn then_come_zones_reliability_load_and_free_space() {
    let mut story = Story::new("ABCDEF", wants(5, ""));
    for name in ["A", "B"] {
        story.member(name).node.properties.push(Property::new(ZONE_PROPERTY, "west"));
    }
    add_to_counter(&mut story, Counter::FailureStreak(id("C")), 3);
    add_to_counter(&mut story, Counter::LastFailure(id("C")), start().millis());
    add_to_counter(&mut story, Counter::Inbound(id("D")), 1);
    story.member("E").node.policy.space_allocated = Some(1000);
    assert_eq!(story.targets(), "FEDCB");
}

#[test]
fn an_object_without_a_target_waits_and_asks_for_no_review() {
    let mut story = Story::new("A", |_| {});
    assert_eq!(story.plan(), Placement { waiting: true, ..Default::default() });
    story.find("A", seen(b"good", false));
    assert_eq!((story.record.review_at, story.record.safety), (None, Safety::OneCopy));
}

#[test]
fn after_a_refusal_another_node_goes_first_and_the_first_rests() {
    let mut story = Story::new("ABC", wants(1, "B"));
    assert_eq!(story.targets(), "B");
    story.ask("B", ReplicateAnswer::Refused("no".into()));
    assert_eq!(story.targets(), "C");
    story.ask("C", ReplicateAnswer::Refused("no".into()));
    assert_eq!(story.plan().review_at, Some(start() + Duration::from_secs(60)));
    story.wait(60);
    assert_eq!(story.targets(), "B");
}

#[test]
fn a_queued_copy_moves_when_its_node_goes_down_or_its_queue_stalls() {
    let mut story = Story::new("ABC", wants(1, ""));
    let first = story.targets();
    add_to_counter(&mut story, Counter::Tasks(id(&first), Lane::Request), 500);
    assert_eq!(story.targets(), "");
    story.wait(3600);
    let second = story.targets();
    assert!(!second.is_empty() && story.record.copy_on(&id(&first)).is_none());
    story.member(&second).down =
        Some(Outage { since: start(), cause: String::new(), offline: false });
    assert_eq!(story.targets(), first);
}

#[test]
fn a_bad_original_adds_a_copy_and_is_never_the_source() {
    let mut story = Story::new("ABC", wants(1, "B"));
    story.plan();
    story.complete("B");
    story.find_twice("A", seen(b"rotten", false));
    assert_eq!(story.plan().queue, [PlannedCopy { target: id("C"), source: id("B") }]);
}

#[test]
fn a_bad_replica_is_deleted_only_as_a_last_resort_and_after_fresh_proof() {
    let mut story = Story::new("AB", wants(1, ""));
    story.plan();
    story.complete("B");
    story.wait(10);
    story.find_twice("B", seen(b"rotten", false));
    let first = story.plan();
    assert_eq!((first.clear, first.verify_first), (None, Some(id("A"))));
    story.find("A", seen(b"good", false));
    assert_eq!(story.plan().clear, None, "the node's word is no proof");
    story.find("A", seen(b"good", true));
    assert_eq!(story.plan().clear, Some(id("B")));
    story.change(Change::DeletedFrom { node: id("B"), deletion: Deletion::Done }).unwrap();
    assert_eq!(story.targets(), "B");
}

#[test]
fn the_source_and_the_authority_must_both_be_allowed_nodes() {
    let mut story = Story::new("ABC", wants(1, "B"));
    story.plan();
    story.complete("B");
    story.find_twice("A", seen(b"rotten", false));
    let mut verdict = |allowed: &[&str]| {
        story.member("C").node.policy.allowed_nodes = allowed.iter().map(|it| id(it)).collect();
        source_for(story.federation.member(&id("C")).unwrap(), &story.record, &story.federation)
    };
    assert_eq!(verdict(&["A"]), Err(RuledOut::NoAllowedSource));
    assert_eq!(verdict(&["B"]), Err(RuledOut::AuthorityNotAllowed));
    assert_eq!(verdict(&["A", "B"]), Ok(id("B")));
}

#[test]
fn copies_that_agree_against_the_record_flag_it_and_none_is_deleted() {
    let mut story = Story::new("AB", wants(1, ""));
    story.plan();
    story.complete("B");
    for name in ["A", "B"] {
        story.find_twice(name, seen(b"other", true));
    }
    assert_eq!(story.plan(), Placement { waiting: true, ..Default::default() });
    assert!(story.record.rival_checksum().is_some() && story.record.safety == Safety::Lost);
}

#[test]
fn a_successor_gets_a_copy_and_then_the_authority() {
    let mut story = Story::new("ABCD", wants(1, "BC"));
    story.plan();
    story.complete("B");
    story.member("A").drain = Some(Drain { since: start(), successor: Some(id("D")) });
    assert_eq!(story.targets(), "D");
    story.complete("D");
    assert_eq!(
        (story.record.meta.authority.clone(), story.record.safety),
        (Some(id("D")), Safety::Safe)
    );
    assert_eq!((story.targets(), story.status("A")), (String::new(), ReplicaStatus::Completed));
}

proptest! {
    #![proptest_config(arbitrary::seeded())]

    #[test]
    fn a_plan_orders_all_that_it_may_and_nothing_that_it_may_not(
        policy in arbitrary::replication_policy(),
        nodes in vec((arbitrary::node_policy(), 0..8u8, 0..300i64), 5),
    ) {
        let mut story = Story::new("ABCDEF", |meta| meta.replication = Some(policy.clone()));
        let mut eligible = Vec::new();
        for (name, (terms, mood, used)) in ["B", "C", "D", "E", "F"].into_iter().zip(nodes) {
            let accepts = mood > 1
                && !policy.blocked.contains(&id(name))
                && terms.max_object_size.is_none_or(|limit| limit >= 100)
                && terms.space_allocated.is_none_or(|space| space as i64 - used >= 100)
                && (terms.allowed_nodes.is_empty() || terms.allowed_nodes.contains(&id("A")))
                && terms.allowed_formats.iter().all(|format| format.as_str() == "text/csv");
            eligible.extend(accepts.then(|| id(name)));
            add_to_counter(&mut story, Counter::ReplicaBytes(id(name)), used);
            let member = story.member(name);
            member.node.policy = terms;
            member.node.replicate = mood != 0;
            member.paused = mood == 1;
        }
        let wanted = if policy.allowed == Some(false) { 0 } else { policy.number_replicas.unwrap_or(3).max(0) };
        let reasons = plan(&story.record, &story.federation);
        let placement = story.plan();
        let targets: Vec<&NodeId> = placement.queue.iter().map(|planned| &planned.target).collect();
        prop_assert!(targets.iter().all(|target| eligible.contains(target)));
        prop_assert_eq!(targets.len(), eligible.len().min(wanted as usize));
        prop_assert_eq!(placement.waiting, eligible.len() < wanted as usize);
        prop_assert_eq!(targets.len() + reasons.spare.len() + reasons.ruled_out.len(), 6);
        if let Some(favourite) = policy.preferred.iter().find(|node| eligible.contains(node)) {
            prop_assert!(targets.first().is_none_or(|first| *first == favourite));
        }
        let planned = story.record.clone();
        story.plan();
        prop_assert_eq!(story.record, planned, "planning again changes nothing");
    }
}
