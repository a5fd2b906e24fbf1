//! Finding bad copies, and replacing them.

use crate::support::*;

pub const OFTEN: &str = "audit.period = '1s'";

/// The object `p` on A, with its one replica on B, and C to spare.
pub fn replicated(config: &str) -> (Federation, [Node; 3]) {
    let cn = Federation::start(config);
    let nodes = cn.nodes(["A", "B", "C"]);
    nodes[0].publish(&Object::new("p").policy(1, "B", ""));
    cn.wait_until_settled(1);
    (cn, nodes)
}

#[track_caller]
pub fn ends_on(cn: &Federation, holders: &[&Node]) {
    cn.wait_for_holders("p", &holders.iter().map(|node| &*node.name).collect::<Vec<_>>().join(" "));
    assert_eq!(cn.explain("p")["safety"], "safe");
    holders.iter().for_each(|node| {
        assert_eq!(std::fs::read(node.file_of("p")).unwrap(), Object::new("p").bytes)
    });
}

#[test]
fn a_flipped_byte_is_found_and_the_copy_replaced() {
    let (cn, [a, b, c]) = replicated(OFTEN);
    b.corrupt("p");
    ends_on(&cn, &[&a, &c]);
    assert!(
        b.calls("delete").is_empty()
            && cn.copy("p", "B")["last_attempt"].as_str()
                > cn.copy("p", "B")["last_success"].as_str()
    );
}

#[test]
fn a_deleted_file_is_confirmed_missing_and_replaced() {
    let (cn, [a, b, c]) = replicated(OFTEN);
    std::fs::remove_file(b.file_of("p")).unwrap();
    ends_on(&cn, &[&a, &c]);
    assert!(!b.calls("get").is_empty());
}

#[test]
fn a_node_that_repeats_a_stored_checksum_is_caught_by_the_deep_audit() {
    let (cn, [a, b, c]) = replicated(OFTEN);
    b.faults(json!({ "stored_checksums": true }));
    b.corrupt("p");
    let checks = b.calls("getChecksum").len();
    until(|| b.calls("getChecksum").len(), |now| *now > checks + 1);
    assert_eq!(cn.resolve("p"), "A B");
    cn.cli(&["set", "audit.deep_period", "1s"]);
    ends_on(&cn, &[&a, &c]);
}

#[test]
fn a_corrupt_original_is_reported_is_no_source_and_is_restored_only_by_its_bytes() {
    let (cn, [a, b, c]) = replicated(OFTEN);
    a.corrupt("p");
    ends_on(&cn, &[&b, &c]);
    assert_eq!(
        (&c.calls("replicate")[0]["detail"], &cn.problems("bad_original")[0]["pid"]),
        (&json!("urn:node:B"), &json!("p"))
    );
    until(
        || a.calls("synchronizationFailed"),
        |calls| calls.iter().any(|call| text(&call["detail"]).contains("own copy is bad")),
    );

    a.faults(json!({ "stored_checksums": true }));
    let reads = a.calls("get").len();
    until(|| a.calls("get").len(), |now| *now > reads + 1);
    assert_eq!(cn.resolve("p"), "B C");
    a.corrupt("p");
    ends_on(&cn, &[&a, &b, &c]);
    assert!(cn.problems("bad_original").is_empty());
}

#[test]
fn a_copy_that_a_running_node_cannot_answer_for_is_replaced_in_the_end() {
    let (cn, [a, b, c]) = replicated("audit = { period = '1s', unverifiable_after = '2s' }");
    b.faults(json!({ "failing": ["getChecksum", "get"] }));
    ends_on(&cn, &[&a, &c]);
    assert!(text(&cn.copy("p", "B")["detail"]).contains("cannot be checked"));
}

#[test]
fn with_no_other_node_a_bad_replica_is_replaced_in_place_but_never_the_last_copy() {
    let (cn, [a, b, _c]) = replicated("");
    cn.cli(&["node", "pause", "C"]);
    b.corrupt("p");
    b.at_cn().send("POST", "/v2/replicaRequests", &Form::new().field("pid", "p")).ok();
    until_equal(|| b.calls("replicate").len(), 2);
    ends_on(&cn, &[&a, &b]);

    [&a, &b].into_iter().for_each(|node| node.corrupt("p"));
    cn.cli(&["object", "audit", "p"]);
    until(|| cn.problems("copies_disagree_with_record"), |problems| problems.len() == 1);
    b.wait_for_pings(3);
    assert_eq!(
        (b.calls("delete").len(), a.calls("delete").len(), cn.public().get("/v2/resolve/p").status),
        (1, 0, 404)
    );
    assert!(
        cn.status()["objects"]["lost"] == 1 && cn.try_cli(&["status"]).status.code() == Some(2)
    );
}

#[test]
fn a_nodes_own_object_under_the_same_identifier_is_never_deleted() {
    let cn = Federation::start("");
    let [a, b] = cn.nodes(["A", "B"]);
    cn.harvest("B", &[]);
    b.put(&Object { bytes: "mine".into(), ..Object::new("p") });
    a.publish(&Object::new("p").replicas(1));
    until(|| cn.copy("p", "B"), |copy| text(&copy["detail"]).contains("an object of its own"));
    assert!(b.calls("delete").is_empty());
}

#[test]
fn originals_are_checked_soon_oldest_first_and_within_the_byte_budget() {
    let cn = Federation::start("audit.bytes_per_second = 10000");
    let a = cn.node("A", &[]);
    for n in 0..6 {
        a.publish(&Object { bytes: vec![n; 5000], ..Object::new(&format!("p{n}")) });
        cn.wait_for_record(&format!("p{n}"));
    }
    until(|| cn.status(), |status| status["audit"]["never_verified"] == 0);
    let checks = a.calls("getChecksum");
    assert!(
        checks.len() == 6
            && checks[5]["pid"] == "p5"
            && number(&checks[5]["at"]) - number(&checks[0]["at"]) >= 1200,
        "{checks:?}"
    );
}

#[test]
fn a_change_of_the_default_policy_in_the_file_or_live_reaches_every_object() {
    let mut cn = Federation::start("replication.default_replicas = 0");
    let _nodes = (cn.node("A", &["--generate", "5"]), cn.nodes(["B", "C"]));
    cn.wait_until_settled(5);
    let replicas = |cn: &Federation| {
        ["B", "C"].map(|name| number(&cn.node_report(name)["replicas"])).iter().sum::<u64>()
    };
    cn.hosts[0].configure("replication.default_replicas = 1");
    cn.hosts[0].restart();
    until_equal(|| replicas(&cn), 5);
    cn.cli(&["set", "replication.default_replicas", "2"]);
    until_equal(|| replicas(&cn), 10);
}

#[test]
fn the_timed_sweep_visits_every_object_gently_and_goes_on_after_a_restart() {
    let mut cn = Federation::start(
        "replication.default_replicas = 0\naudit.paused = true\nindex.paused = true",
    );
    let _a = cn.node("A", &["--generate", "2000"]);
    cn.wait_until_settled(2000);
    let planner = |cn: &Federation| cn.actor("planner")["state"].clone();
    let before = number(&planner(&cn)["swept"]);
    cn.cli(&["set", "replication.sweep_period", "1s"]);
    until(|| planner(&cn), |state| state["sweeps"] == json!(["routine"]));
    cn.cli(&["unset", "replication.sweep_period"]);
    until(|| planner(&cn), |state| number(&state["swept"]) >= before + 512);
    cn.hosts[0].restart();
    let after = until(
        || planner(&cn),
        |state| state["sweeps"] == json!([]) && state["next_round"].is_string(),
    );
    assert!(!number(&after["swept"]).is_multiple_of(2000), "{after}");
}

#[test]
fn an_access_rule_removed_while_a_holder_is_down_reaches_it_when_it_returns() {
    let (mut cn, [a, mut b, _c]) = replicated("");
    b.switch_off();
    a.publish(&Object::new("p").policy(1, "B", "").private());
    until_equal(|| cn.public().get("/v2/meta/p").status, 401);
    cn.hosts[0].restart();
    b.switch_on(&[]);
    until_equal(|| b.client(None).get("/v2/object/p").status, 401);
}

#[test]
fn explain_says_why_in_words_and_in_json() {
    let cn = Federation::start("");
    let (nodes, _small) = (cn.nodes(["A", "B", "C"]), cn.node("D", &["--max-object-size", "1"]));
    nodes[0].publish(&Object::new("p").policy(2, "", "C").with("seriesId", "s"));
    until(|| cn.explain("p"), |it| it["need"]["verified"] == 1);
    let words = cn.cli(&["object", "explain", "s"]);
    for expected in [
        "short of copies",
        "policy asks for 2",
        "policy blocks it",
        "maxObjectSize of 1",
        "waits for a node",
        "replica_requested",
        "LAST ATTEMPT",
    ] {
        assert!(words.contains(expected), "{expected} is not in {words}");
    }
    assert_eq!(cn.cli_json(&["object", "explain", "p"])["need"]["wanted"], 2);
    assert_eq!(
        cn.cli_json(&["status"])["objects"],
        json!({ "total": 1, "safe": 0, "short": 1, "one_copy": 0, "stranded": 0, "lost": 0 })
    );
    assert!(cn.cli(&["object", "replicate", "p"]).contains("planned now"));
}

#[test]
fn problems_come_in_pages_across_causes() {
    let cn = Federation::start("");
    let _nodes = (cn.node("A", &["--generate", "7"]), cn.candidate("B", &[]));
    until(|| cn.status(), |status| status["objects"]["total"] == 7);
    let page = |start: usize| {
        items(
            &cn.cli_json(&["problems", "--count", "3", "--start", &start.to_string()])["problems"],
        )
        .to_vec()
    };
    let all: Vec<Value> = [0, 3, 6].into_iter().flat_map(page).collect();
    assert_eq!(
        all.iter().map(|it| it["pid"].to_string()).collect::<std::collections::BTreeSet<_>>().len(),
        8
    );
    assert!(
        all[7]["cause"] == "awaiting_approval"
            && cn.cli(&["problems", "--count", "3"]).contains("--start 3")
    );
}

#[test]
fn an_object_of_many_gigabytes_is_checked_like_any_other() {
    let cn = Federation::start("audit.bytes_per_second = '100GiB'");
    let (a, object) = (cn.node("A", &[]), Object::new("p"));
    let size = format!("<size>{}<", object.bytes.len());
    a.put(&object);
    a.corrupt("p");
    a.faults(json!({ "records": { "p": object.xml("A").replace(&size, "<size>5000000000<") } }));
    a.synchronize("p").ok();
    until_equal(|| cn.problems("no_good_copy").len(), 1);
    assert_eq!(cn.meta("p").first("size"), "5000000000");
    assert!(cn.copy("p", "A")["last_success"].is_null());
}
