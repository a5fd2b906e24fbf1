//! Listing a node without missing an object.

use crate::support::*;

const LONG_AGO: &str = "2021-01-01T00:00:00Z";

/// Harvests 150 generated objects from a node with these faults.
fn harvest_all(config: &str, flags: &[&str], faults: Value) -> (Federation, Node) {
    let cn = Federation::start(config);
    let a =
        cn.node("A", &[&["--generate", "150", "--faults", &faults.to_string()], flags].concat());
    until_equal(|| cn.objects(), 150);
    (cn, a)
}

#[test]
fn a_newest_first_listing_with_a_low_page_cap_is_read_whole() {
    let (_cn, a) = harvest_all("", &["--habits", "metacat"], json!({ "page_cap": 7 }));
    assert_eq!(a.calls("getSystemMetadata").len(), 150);
}

#[test]
fn a_listing_in_no_order_at_all_is_read_whole() {
    harvest_all("", &[], json!({ "order": "shuffled", "page_cap": 20 }));
}

#[test]
fn objects_that_change_between_pages_hide_no_others() {
    harvest_all("harvest.page_size = 10", &[], json!({ "changes_between_pages": 12 }));
}

#[test]
fn more_objects_on_one_millisecond_than_a_page_holds_are_all_found() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &["--habits", "metacat", "--faults", r#"{"page_cap": 10}"#]);
    (0..45).for_each(|n| a.put(&Object::new(&format!("p{n}")).dated(LONG_AGO)));
    cn.approve(&a);
    until_equal(|| cn.objects(), 45);
}

#[test]
fn a_page_that_fails_is_a_gap_on_show_and_is_retried_after_a_restart() {
    let mut cn = Federation::start("harvest.page_size = 20");
    let a = cn.node("A", &["--generate", "60", "--faults", r#"{"poisoned": ["A.33"]}"#]);
    until_equal(|| (cn.objects(), cn.problems("harvest_gap").len()), (59, 1));
    until(|| cn.status(), |status| status["audit"]["never_verified"] == 0);
    let verified = a.calls_about("getChecksum", "A.5").len();
    a.faults(json!({ "poisoned": ["A.33"], "unlisted": ["A.5"] }));
    cn.harvest("A", &["--full"]);
    until(|| a.calls_about("getChecksum", "A.5").len(), |checks| *checks > verified);
    cn.hosts[0].restart();
    a.faults(json!({}));
    until_equal(|| (cn.objects(), cn.problems("harvest_gap").len()), (60, 0));
}

#[test]
fn a_listing_that_fails_as_a_whole_is_shown_and_tried_again() {
    let cn = Federation::start("");
    let a = cn.node("A", &["--generate", "5", "--faults", r#"{"failing": ["listObjects"]}"#]);
    until(|| cn.problems("harvest_failing"), |problems| problems.len() == 1);
    a.faults(json!({}));
    until_equal(|| (cn.objects(), cn.problems("harvest_failing").len()), (5, 0));
}

#[test]
fn a_record_behind_the_watermark_is_found_by_the_overlap_or_by_a_full_harvest() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    cn.harvest("A", &[]);
    a.put(&Object::new("late").dated(&date(-300)));
    a.put(&Object::new("backdated").dated(LONG_AGO));
    cn.harvest("A", &[]);
    assert_eq!((cn.meta("late").status, cn.meta("backdated").status), (200, 404));
    cn.harvest("A", &["--full"]);
    assert_eq!(cn.meta("backdated").status, 200);
    assert_eq!(a.calls_about("getSystemMetadata", "late").len(), 1, "only what changed is fetched");
}

#[test]
fn a_date_in_the_future_hides_neither_its_object_nor_later_ones() {
    let cn = Federation::start("harvest.overlap = '1s'");
    let a = cn.node("A", &[]);
    let ahead = Object::new("ahead").dated("2099-01-01T00:00:00Z");
    a.put(&ahead);
    cn.harvest("A", &[]);
    assert_eq!(cn.meta("ahead").status, 200);
    a.put(&Object::new("next"));
    a.put(&ahead.again().with("archived", "true"));
    cn.harvest("A", &[]);
    assert_eq!((cn.meta("next").status, cn.meta("ahead").first("archived")), (200, "true".into()));
}

#[test]
fn private_objects_hidden_by_a_node_that_did_not_trust_us_are_found_later() {
    let cn = Federation::start("harvest.relist_after = '2s'");
    let a = cn.candidate("A", &["--faults", r#"{"distrust": true}"#]);
    a.put(&Object::new("open").dated(LONG_AGO));
    a.put(&Object::new("closed").private().dated(LONG_AGO));
    cn.approve(&a);
    cn.wait_for_record("open");
    assert_eq!(cn.objects(), 1);
    a.faults(json!({}));
    cn.wait_for_record("closed");
}

#[test]
fn a_node_is_harvested_on_its_schedule() {
    let cn = Federation::start("");
    let firing = jiff::Timestamp::now().as_second() + 6;
    let a = cn.node("A", &["--schedule", &format!("{} * * * * ? *", firing % 60)]);
    until(|| cn.node_report("A"), |node| node["last_harvest"].is_string());
    a.put(&Object::new("p"));
    cn.wait_for_record("p");
    assert!(number(&a.calls("listObjects")[1]["at"]) / 1000 >= firing as u64);
}

#[test]
fn synchronize_goes_ahead_of_a_backlog() {
    let cn = Federation::start("");
    let a = cn.node("A", &["--generate", "2000", "--property", "max_requests_per_second=20"]);
    until(|| cn.objects(), |objects| *objects > 0);
    a.put(&Object::new("urgent"));
    a.synchronize("urgent").ok();
    let before = a.calls("").len() as u64;
    cn.wait_for_record("urgent");
    assert!(
        number(&a.calls_about("getSystemMetadata", "urgent")[0]["number"]) < before + 20
            && cn.objects() < 500
    );
}

#[test]
fn a_v1_node_is_harvested_and_takes_and_gives_copies() {
    let cn = Federation::start("replication.default_replicas = 1");
    let _nodes = [cn.node("A", &["--v1", "--generate", "3"]), cn.node("B", &["--generate", "3"])];
    cn.wait_until_settled(6);
    assert_eq!((cn.resolve("A.1"), cn.resolve("B.0")), ("A B".into(), "A B CN".into()));
    assert!(
        cn.public()
            .get("/v2/resolve/A.1")
            .header("Location")
            .unwrap()
            .ends_with("/mn/v1/object/A.1")
    );
}

#[test]
fn a_paused_node_is_not_called() {
    let cn = Federation::start("");
    let [a, witness] = cn.nodes(["A", "W"]);
    cn.cli(&["node", "pause", "A"]);
    witness.wait_for_pings(1);
    let calls = a.calls("").len();
    a.publish(&Object::new("p"));
    witness.wait_for_pings(3);
    assert_eq!((a.calls("").len(), cn.objects()), (calls, 0));
    cn.cli(&["node", "resume", "A"]);
    cn.wait_for_record("p");
}
