//! The ways that a copy can take through its states.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::model::change::{Change, Finding};
use crate::model::record::Safety;
use crate::model::work::Lane;
use crate::rules::fixtures::{Story, id, node, seen, start, wants};
use crate::rules::object::access::may_fetch_replica;
use crate::rules::object::locate::locations;
use crate::rules::work::tasks_of;
use crate::types::ReplicaStatus::{Completed, Failed, Invalidated, Requested};
use crate::types::{AccessPolicy, Checksum, arbitrary};

fn queued_on_b() -> Story {
    let mut story = Story::new("ABC", wants(1, "B"));
    story.plan();
    story
}

fn authorized(story: &Story) -> bool {
    may_fetch_replica(&node("B").subjects[0], &story.record, &story.federation)
}

fn resolved(story: &Story) -> String {
    locations(&story.record, &story.federation)
        .iter()
        .map(|it| it.node.short().to_owned())
        .collect()
}

fn audit(story: &mut Story, name: &str, finding: Finding) {
    story.change(Change::Check { node: Some(id(name)), reason: CheckReason::Audit }).unwrap();
    story.find(name, finding);
}

#[test]
fn a_copy_is_resolved_only_once_its_checksum_has_matched() {
    let mut story = queued_on_b();
    assert!(!authorized(&story) && story.report("B", Completed).is_err());
    story.ask("B", ReplicateAnswer::Accepted);
    assert!(authorized(&story));
    story.report("B", Completed).unwrap();
    story.find("B", Finding::Missing);
    assert_eq!(
        (story.status("B"), authorized(&story), resolved(&story)),
        (Completed, false, "A".into())
    );
    story.find("B", seen(b"good", false));
    story.report("B", Completed).unwrap();
    assert_eq!((resolved(&story), story.record.safety), ("AB".into(), Safety::Safe));
}

#[test]
fn an_expired_request_stops_counting_but_may_still_arrive() {
    let mut story = queued_on_b();
    story.ask("B", ReplicateAnswer::Accepted);
    story.wait(3601);
    story.find("B", Finding::Missing);
    assert_eq!(
        (story.status("B"), authorized(&story), story.targets()),
        (Failed, true, "C".into())
    );
    story.report("B", Completed).unwrap();
    story.find("B", seen(b"good", false));
    assert_eq!(story.plan().withdraw, [id("C")]);
}

#[test]
fn the_deadline_grows_with_size() {
    let mut story = queued_on_b();
    story.record.meta.size = 1 << 30;
    story.ask("B", ReplicateAnswer::Accepted);
    story.wait(4000);
    story.find("B", Finding::Missing);
    assert_eq!(story.status("B"), Requested);
}

#[test]
fn a_409_is_settled_by_checksum_unless_the_node_had_reported_failure() {
    let mut story = Story::new("AB", wants(1, ""));
    story.plan();
    story.ask("B", ReplicateAnswer::Known);
    assert!(
        story.status("B") == Requested
            && tasks_of(&story.record).iter().any(|it| it.lane == Lane::Verify)
    );
    story.report("B", Failed).unwrap();
    story.wait(60);
    story.plan();
    story.ask("B", ReplicateAnswer::Known);
    story.wait(1_000_000);
    assert_eq!((story.status("B"), story.targets()), (Failed, String::new()));
}

#[test]
fn a_bad_arrival_keeps_the_source_from_use_until_it_is_read() {
    let mut story = queued_on_b();
    story.ask("B", ReplicateAnswer::Accepted);
    story.report("B", Completed).unwrap();
    story.find("B", seen(b"rotten", false));
    assert_eq!((story.status("B"), story.targets()), (Invalidated, String::new()));
    story.find("A", seen(b"good", true));
    assert!(story.record.review_at.is_some());
    assert_eq!(story.targets(), "C");
}

#[test]
fn a_policy_is_checked_once_more_before_the_call() {
    let mut story = queued_on_b();
    story.member("B").node.replicate = false;
    story.change(Change::Request { target: id("B") }).unwrap();
    assert!(story.record.copy_on(&id("B")).is_none() && story.record.review_at == Some(start()));
}

#[test]
fn the_source_of_a_private_object_is_told_before_the_target_is_called() {
    let mut story = queued_on_b();
    story.record.meta.access = AccessPolicy::default();
    let lanes =
        |story: &Story| tasks_of(&story.record).iter().map(|it| it.lane).collect::<Vec<_>>();
    story.change(Change::Request { target: id("B") }).unwrap();
    assert_eq!(lanes(&story), [Lane::Deadline, Lane::Brief]);
    story.change(Change::Briefed { source: id("A"), targets: vec![id("B")] }).unwrap();
    assert_eq!(lanes(&story), [Lane::Deadline, Lane::Send]);
}

#[test]
fn no_answer_proves_nothing_until_a_node_that_is_up_has_given_none_for_days() {
    let mut story = Story::new("A", wants(0, ""));
    let silence = || Finding::Unanswered("500".into());
    let retry_for = |story: &mut Story, hours: u64| {
        let end = story.federation.now + std::time::Duration::from_secs(hours * 3600);
        while story.federation.now < end && story.record.copies[0].is_good() {
            story.find("A", silence());
            story.federation.now = story.record.copies[0].check.unwrap().retry.due;
        }
    };
    retry_for(&mut story, 48);
    story.find("A", Finding::Outage("refused".into()));
    retry_for(&mut story, 48);
    // Nor does the time count in which the node was not asked.
    story.wait(5 * 86_400);
    retry_for(&mut story, 12);
    assert_eq!((story.state("A"), story.record.copies[0].verified), (&CopyState::Good, None));
    retry_for(&mut story, 24);
    assert_eq!(story.status("A"), Invalidated);
}

#[test]
fn only_downloaded_bytes_restore_an_invalidated_copy() {
    let mut story = Story::new("A", wants(0, ""));
    audit(&mut story, "A", Finding::Missing);
    audit(&mut story, "A", seen(b"good", false));
    assert_eq!(resolved(&story), "");
    audit(&mut story, "A", seen(b"good", true));
    assert_eq!(resolved(&story), "A");
}

#[test]
fn a_failed_check_on_a_suspected_node_orders_no_copy() {
    let mut story = queued_on_b();
    story.complete("B");
    story.member("B").suspected = Some(start());
    audit(&mut story, "B", Finding::Missing);
    assert_eq!(
        (story.targets(), resolved(&story), story.record.safety),
        (String::new(), "A".into(), Safety::OneCopy)
    );
    story.member("B").suspected = None;
    story.wait(60);
    story.find("B", Finding::Missing);
    assert_eq!(story.targets(), "C");
}

#[test]
fn with_an_algorithm_that_we_lack_the_nodes_word_ends_a_check_and_restores_a_copy() {
    let checksum = Checksum::new("SHA3-256".parse().unwrap(), "abcd").unwrap();
    let mut story = Story::new("A", |meta| meta.checksum = checksum.clone());
    story.find_twice("A", Finding::Missing);
    assert_eq!(story.status("A"), Invalidated);
    story.change(Change::Check { node: None, reason: CheckReason::Asked }).unwrap();
    story.find("A", Finding::Checksum { found: checksum, downloaded: false });
    assert_eq!((story.status("A"), story.record.copies[0].check), (Completed, None));
}

#[test]
fn an_only_copy_in_doubt_is_not_resolved() {
    let mut story = Story::new("A", wants(0, ""));
    story.member("A").suspected = Some(start());
    audit(&mut story, "A", seen(b"rotten", true));
    assert_eq!((story.status("A"), resolved(&story)), (Completed, String::new()));
}

#[test]
fn a_node_that_keeps_failing_to_delete_its_bad_replica_gives_another_its_turn() {
    let mut story = Story::new("ABC", wants(2, ""));
    story.plan();
    for name in ["B", "C"] {
        story.complete(name);
    }
    for name in ["B", "C"] {
        story.find_twice(name, seen(b"rotten", true));
    }
    story.find("A", seen(b"good", true));
    let first = story.plan().clear.unwrap();
    for _ in 0..=MAX_DELETE_RETRIES {
        assert_eq!(story.plan().clear, None);
        story
            .change(Change::DeletedFrom { node: first.clone(), deletion: Deletion::Failed })
            .unwrap();
    }
    assert!(story.plan().clear.is_some_and(|second| second != first));
}

#[test]
fn a_notice_of_an_older_version_leaves_the_next_one_due() {
    let mut story = queued_on_b();
    story.complete("B");
    let serial = story.record.meta.serial_version;
    for (delivered, still_due) in [(None, true), (Some(serial - 1), true), (Some(serial), false)] {
        story.change(Change::Notified { node: id("A"), serial: delivered }).unwrap();
        assert_eq!(story.record.copies[0].notice.is_some(), still_due);
    }
}

#[derive(Debug, Clone)]
enum Step {
    Plan,
    Wait(u64),
    Report(&'static str, ReplicaStatus),
    Change(Change),
}

fn step() -> impl Strategy<Value = Step> {
    let name = || select(vec!["A", "B", "C", "D"]);
    let answer = select(vec![
        ReplicateAnswer::Accepted,
        ReplicateAnswer::Known,
        ReplicateAnswer::Unknown,
        ReplicateAnswer::Refused("no".into()),
    ]);
    let finding = select(vec![
        seen(b"good", false),
        seen(b"good", true),
        seen(b"good", true),
        seen(b"rotten", false),
        Finding::Missing,
        Finding::Unanswered("500".into()),
        Finding::Outage("refused".into()),
    ]);
    let change = prop_oneof![
        name().prop_map(|it| Change::Request { target: id(it) }),
        (name(), answer).prop_map(|(it, answer)| Change::Answered { target: id(it), answer }),
        (name(), finding).prop_map(|(it, finding)| Change::Checked { node: id(it), finding }),
        name().prop_map(|it| Change::DeletedFrom { node: id(it), deletion: Deletion::Done }),
    ];
    prop_oneof![
        2 => Just(Step::Plan),
        1 => select(vec![1, 100, 4000]).prop_map(Step::Wait),
        2 => (name(), select(ReplicaStatus::ALL)).prop_map(|(it, status)| Step::Report(it, status)),
        8 => change.prop_map(Step::Change),
    ]
}

proptest! {
    #![proptest_config(arbitrary::seeded())]

    #[test]
    fn no_order_of_events_breaks_the_machine(steps in proptest::collection::vec(step(), 0..80)) {
        let mut story = Story::new("ABCD", wants(2, ""));
        for step in steps {
            let before = story.record.clone();
            match step.clone() {
                Step::Plan => drop(story.plan()),
                Step::Wait(seconds) => story.wait(seconds),
                Step::Report(name, status) => drop(story.report(name, status)),
                Step::Change(change) => story.change(change).unwrap(),
            }
            let record = &story.record;
            let tasks = tasks_of(&story.record);
            prop_assert!(record.meta.serial_version >= before.meta.serial_version);
            let is_short = Need::of(record, &story.federation).shortfall() > 0;
            prop_assert!(!is_short || record.outlook.waits_for_a_node() || record.review_at.is_some(), "short and forgotten");
            for copy in &record.copies {
                let old = before.copy_on(&copy.node);
                let matched = matches!(&step, Step::Change(Change::Checked { node, finding: Finding::Checksum { found, .. } })
                    if *node == copy.node && *found == record.meta.checksum);
                prop_assert!(matched || copy.verified == old.and_then(|it| it.verified));
                prop_assert!(matched || !copy.is_good() || old.is_some_and(|it| it.is_good()));
                prop_assert!(!copy.is_under_way() || tasks.iter().any(|task| task.node == copy.node));
                if old.map(|it| it.status()) != Some(Requested) && let CopyState::Requested { source, .. } = &copy.state {
                    prop_assert!(before.copy_on(source).is_some_and(|it| it.may_be_source()));
                }
                if old.is_some_and(|it| it.is_on_node()) && matches!(copy.state, CopyState::Deleting(_)) {
                    prop_assert!(!record.is_authority(&copy.node) && record.copies.iter().any(|it| it.is_good()));
                }
            }
        }
    }
}

#[test]
fn a_metacat_that_may_not_know_a_new_source_yet_is_asked_again_and_neither_node_is_blamed() {
    // What is held against the target and the source, when the target reports a failure.
    let blame = |target_is_metacat: bool, seconds_since_approval: u64| {
        let mut story = Story::new("AB", wants(1, "B"));
        story.find("A", seen(b"good", false));
        story.member("A").approved = Some(start());
        if target_is_metacat {
            story.runs_metacat("B");
        }
        story.wait(seconds_since_approval);
        story.plan();
        story.ask("B", ReplicateAnswer::Accepted);
        story.report("B", Failed).unwrap();
        let is_source_checked = story.record.copy_on(&id("A")).unwrap().check.is_some();
        let failures = story.record.failures_on(&id("B"));
        story.wait(120);
        assert_eq!(story.targets(), "B");
        (failures, is_source_checked)
    };
    assert_eq!(blame(true, 299), (0, false));
    assert_eq!([blame(true, 400), blame(false, 0)], [(1, true); 2]);
}
