//! Retiring a node.

use crate::support::*;

#[test]
fn a_drain_copies_first_hands_over_the_originals_and_survives_a_restart() {
    let mut cn = Federation::start("");
    let [a, b, _c] = cn.nodes(["A", "B", "C"]);
    a.publish(&Object::new("own").policy(1, "B", ""));
    a.publish(&Object::new("alone").replicas(0));
    b.publish(&Object::new("guest").policy(1, "A", ""));
    cn.wait_until_settled(3);
    until(|| cn.status(), |status| status["audit"]["never_verified"] == 0);
    let successor = cn.node("D", &["--faults", r#"{"stall_replicas": true}"#]);

    let preview = cn.cli_json(&["node", "drain", "A", "--successor", "D", "--dry-run"]);
    let figures = ["objects", "only_copies", "to_copy", "unplaceable", "bytes"]
        .map(|name| number(&preview[name]));
    assert_eq!((figures, cn.node_report("A")["health"].clone()), ([3, 1, 3, 0, 52], json!("up")));
    assert!(cn.cli_error(&["node", "remove", "A"]).contains("only good copy of 1"));

    let mut command = cn.command(&["node", "drain", "A", "--successor", "D"]);
    let drain = std::thread::spawn(move || succeeds(&mut command));
    until(|| cn.copies("own"), |copies| copies.contains("D:requested"));
    cn.hosts[0].restart();
    successor.faults(json!({}));
    assert!(drain.join().unwrap().contains("urn:node:A is safe to switch off"));

    until_equal(|| successor.meta("alone").first("authoritativeMemberNode"), "urn:node:D");
    cn.cli(&["node", "remove", "A"]);
    drop(a);
    until_equal(
        || ["own", "alone"].map(|pid| cn.copies(pid)),
        ["B:completed D:completed", "D:completed"],
    );
    cn.wait_until_settled(3);
    cn.harvest("D", &["--full"]);
    assert!(cn.resolve_in_order("guest").len() == 2 && cn.cli(&["problems"]) == "No problems.\n");
}

#[test]
fn what_cannot_be_placed_is_listed_with_reasons_and_the_node_is_not_safe() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let _b = cn.node("B", &["--max-object-size", "50"]);
    a.publish(&Object::new("forbidden"));
    a.publish(&Object { bytes: vec![0; 99], ..Object::new("large").replicas(0) });
    a.publish(&Object::new("fine").replicas(0));
    cn.wait_until_settled(3);
    assert!(
        cn.cli_error(&["node", "drain", "A", "--successor", "A"]).contains("another approved node")
    );
    let outcome = cn.cli(&["node", "drain", "A", "--successor", "B"]);
    for expected in [
        "forbidden (the only copy)",
        "allows no copies",
        "large (the only copy)",
        "maxObjectSize",
        "only good copy of 2 objects",
    ] {
        assert!(outcome.contains(expected), "{expected} is not in {outcome}");
    }
    assert_eq!(
        (cn.resolve("fine"), cn.meta("large").first("authoritativeMemberNode")),
        ("A B".into(), "urn:node:A".into())
    );
    cn.cli(&["node", "resume", "A"]);
    cn.wait_until_settled(3);
}

#[test]
fn a_copy_on_a_node_that_is_down_does_not_make_another_node_safe_to_remove() {
    let (cn, [mut a, mut b, _c]) = replicated("");
    cn.cli(&["node", "pause", "C"]);
    b.switch_off();
    until(|| cn.node_report("B"), |node| node["health"] == "down");
    assert!(cn.cli_error(&["node", "remove", "A"]).contains("only good copy of 1"));
    a.switch_off();
    until(|| cn.node_report("A"), |node| node["health"] == "down");
    let outcome = cn.cli(&["node", "drain", "A"]);
    assert!(
        outcome.contains("urn:node:B cannot be relied on: its node is down")
            && outcome.contains("nothing can be copied from it"),
        "{outcome}"
    );
    assert!(cn.cli(&["node", "remove", "A", "--accept-loss"]).contains("only good copy of 1"));
    until_equal(|| cn.copies("p"), "B:completed");
}

#[test]
fn a_drain_waits_for_its_successor_keeps_it_when_repeated_and_outlasts_a_pause() {
    let (cn, [_a, _b, _c]) = replicated("");
    let _heir = cn.node("D", &[]);
    cn.cli(&["node", "pause", "D"]);
    let outcome = cn.cli(&["node", "drain", "A", "--successor", "D"]);
    assert!(
        outcome.contains("not safe to switch off: 1 originals go to the successor"),
        "{outcome}"
    );
    let first = cn.node_report("A");
    assert!(text(&first["registered"]) < text(&first["draining_since"]));
    assert_eq!(cn.cli_json(&["node", "drain", "A"])["awaiting_successor"], 1);
    ["pause", "resume"].into_iter().for_each(|action| drop(cn.cli(&["node", action, "A"])));
    assert_eq!(cn.node_report("A")["successor"], "urn:node:D");
    assert_eq!(cn.node_report("A")["draining_since"], first["draining_since"]);
    assert!(cn.cli(&["node", "show", "A"]).contains("drain began"));
    cn.cli(&["node", "resume", "D"]);
    until_equal(|| cn.meta("p").first("authoritativeMemberNode"), "urn:node:D");
    assert!(cn.cli(&["node", "resume", "A"]).contains("no longer draining"));
}
