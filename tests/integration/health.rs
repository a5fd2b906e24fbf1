//! Nodes that are down, paused, gone or under suspicion.

use crate::support::*;

#[test]
fn an_outage_invalidates_nothing_moves_no_date_and_leaves_the_copy_overdue() {
    let (cn, [_a, b, c]) = replicated("audit = { period = '1s', unverifiable_after = '1s' }");
    b.faults(json!({ "down": true }));
    until(|| cn.node_report("B"), |node| node["health"] == "down");
    let verified = cn.copy("p", "B")["last_success"].clone();
    until(
        || cn.problems("audit_overdue"),
        |problems| problems.len() == 1 && problems[0]["node"] == "urn:node:B",
    );
    assert_eq!(
        (cn.copy("p", "B")["last_success"].clone(), cn.status()["audit"]["overdue"].clone()),
        (verified.clone(), json!(1))
    );
    assert!(cn.resolve("p") == "A B" && c.calls("replicate").is_empty());
    b.faults(json!({}));
    until(|| cn.copy("p", "B"), |copy| copy["last_success"] != verified);
    assert_eq!(cn.copies("p"), "A:completed B:completed");
}

#[test]
fn a_node_gone_for_good_has_its_copies_made_anew_and_they_count_again_once_verified() {
    let (cn, [a, mut b, c]) = replicated("members.offline_after = '1s'");
    b.switch_off();
    until_equal(|| cn.resolve_in_order("p"), ["A", "C", "B"]);
    assert!(cn.explain("p")["need"]["verified"] == 1 && cn.node_report("B")["health"] == "offline");
    let verified = cn.copy("p", "B")["last_success"].clone();
    b.switch_on(&[]);
    until(|| cn.explain("p"), |it| it["need"]["verified"] == 2);
    assert_ne!(cn.copy("p", "B")["last_success"], verified);
    ends_on(&cn, &[&a, &b, &c]);
}

#[test]
fn resolve_puts_nodes_that_are_up_first_and_is_never_empty() {
    let cn = Federation::start("");
    let [mut a, mut b] = cn.nodes(["A", "B"]);
    [Object::metadata("document"), Object::new("data")]
        .into_iter()
        .for_each(|object| a.publish(&object.replicas(1)));
    cn.wait_until_settled(2);
    assert_eq!(cn.resolve_in_order("document"), ["A", "B", "CN"]);
    a.switch_off();
    until_equal(|| cn.resolve_in_order("document"), ["B", "CN", "A"]);
    b.switch_off();
    until_equal(|| cn.resolve_in_order("document"), ["CN", "A", "B"]);
    assert_eq!(cn.resolve("data"), "A B");
}

#[test]
fn failures_that_cluster_on_one_node_start_no_stampede_until_the_operator_says_so() {
    let cn = Federation::start(
        "audit = { period = '3s', suspect_after = 5, paused = true }\nreplication.default_replicas = 1",
    );
    let (_a, b) = (
        cn.node("A", &["--generate", "60"]),
        cn.node("B", &["--property", "max_requests_per_second=20"]),
    );
    cn.cli(&["set", "members.ping_period", "1m"]);
    cn.wait_until_settled(60);
    let c = cn.node("C", &[]);
    (0..60).for_each(|n| b.corrupt(&format!("A.{n}")));
    cn.cli(&["set", "audit.paused", "false"]);
    until(
        || cn.status(),
        |status| status["problems"]["node_suspected"] == 1 && cn.node_report("B")["replicas"] == 0,
    );
    assert!(
        c.calls("replicate").len() < 20 && cn.resolve("A.59").split(' ').all(|node| node != "B")
    );
    cn.cli(&["node", "resume", "B"]);
    until_equal(|| cn.node_report("C")["replicas"].clone(), 60);
}

#[test]
fn retries_of_one_copy_do_not_put_its_node_under_suspicion_and_the_copy_is_on_show() {
    let (cn, [_a, b, _c]) = replicated("audit.suspect_after = 1");
    b.faults(json!({ "failing": ["get"] }));
    cn.cli(&["object", "audit", "p"]);
    until(|| b.calls("get").len(), |tries| *tries > 3);
    let failing = cn.problems("check_failing");
    assert!(cn.node_report("B")["health"] == "up" && failing[0]["node"] == "urn:node:B");
    assert!(text(&cn.copy("p", "B")["detail"]).contains("has not answered for it since"));
    b.faults(json!({}));
    until(|| cn.problems("check_failing"), Vec::is_empty);
}

#[test]
fn a_paused_node_goes_behind_those_known_to_be_up_and_is_listed_as_a_problem() {
    let (cn, _nodes) = replicated("");
    assert!(cn.cli(&["node", "resume", "A"]).contains("is not paused, suspected or draining"));
    cn.cli(&["node", "pause", "A"]);
    assert_eq!(cn.resolve_in_order("p"), ["B", "A"]);
    assert_eq!(cn.problems("node_paused")[0]["node"], "urn:node:A");
    assert!(
        cn.cli(&["object", "explain", "p"])
            .contains("urn:node:A is audited, once that work is resumed")
    );
}

#[test]
fn a_node_that_calls_itself_down_for_too_long_goes_offline_although_it_answers() {
    let (cn, [a, b, c]) = replicated("members.offline_after = '1s'");
    let (own, declare) = (b.client(None).get("/v2/node").text(), |document: &str| {
        b.at_cn().send("PUT", "/v2/node/urn:node:B", &Form::new().file("node", document)).ok()
    });
    declare(&own.replace("state=\"up\"", "state=\"down\""));
    until_equal(|| cn.resolve_in_order("p"), ["A", "C", "B"]);
    declare(&own);
    until(|| cn.explain("p"), |it| it["need"]["verified"] == 2);
    ends_on(&cn, &[&a, &b, &c]);
}

#[test]
fn when_a_mount_comes_back_originals_return_by_themselves_and_replicas_on_node_audit() {
    let (cn, [a, b, c]) = replicated("");
    let hide = |node: &Node| {
        let (file, aside) = (node.file_of("p"), node.dir.join("aside"));
        std::fs::rename(&file, &aside).unwrap();
        move || std::fs::rename(aside, file).unwrap()
    };
    let bring_back = hide(&b);
    cn.cli(&["node", "audit", "B"]);
    ends_on(&cn, &[&a, &c]);
    bring_back();
    cn.cli(&["node", "audit", "B"]);
    ends_on(&cn, &[&a, &b, &c]);

    let bring_back = hide(&a);
    cn.cli(&["object", "audit", "p"]);
    ends_on(&cn, &[&b, &c]);
    bring_back();
    ends_on(&cn, &[&a, &b, &c]);
    assert!(cn.process().log().contains("invalidating a copy"));
}
