//! No node gets more calls than it allows, and none can hold up another.

use crate::support::*;

fn calls_from_cn(node: &Node) -> Vec<Value> {
    node.calls("").into_iter().filter(|call| call["from_cn"] == true).collect()
}

#[test]
fn max_connections_holds_for_all_kinds_of_call_together_and_through_restarts_of_the_actor() {
    // A request that the restart cuts off is settled at its deadline.
    let cn =
        Federation::start("replication.default_replicas = 1\nreplication.request_timeout = '5s'");
    let a = cn.node(
        "A",
        &["--generate", "30", "--property", "max_connections=2", "--faults", r#"{"delay_ms": 10}"#],
    );
    let _b = cn.node("B", &["--generate", "30"]);
    until(|| cn.objects(), |objects| *objects > 30);
    for name in ["harvester/urn:node:A", "member/urn:node:A"] {
        cn.cli(&["actor", "restart", name]);
        until(|| cn.actor(name), |actor| actor["restarts"] == 1);
    }
    // Whatever the first actor had finished, its successor has all of this to do.
    let calls_before = calls_from_cn(&a).len();
    cn.cli(&["node", "audit", "A"]);
    cn.wait_until_settled(60);
    let calls = until(|| calls_from_cn(&a), |calls| calls.len() >= calls_before + 30);
    assert!(
        ["listObjects", "get", "replicate", "getChecksum", "systemMetadataChanged"]
            .iter()
            .all(|it| calls.iter().any(|call| call["method"] == *it))
    );
    assert_eq!(calls.iter().map(|call| number(&call["at_once"])).max(), Some(2));
}

#[test]
fn max_requests_per_second_holds_for_all_kinds_of_call_together() {
    let cn = Federation::start("replication.default_replicas = 1");
    let _b = cn.node("B", &["--generate", "10"]);
    let a = cn.candidate("A", &["--generate", "10", "--property", "max_requests_per_second=25"]);
    let approved = jiff::Timestamp::now().as_millisecond() as u64;
    cn.approve(&a);
    cn.wait_until_settled(20);
    let arrivals: Vec<u64> = calls_from_cn(&a).iter().map(|call| number(&call["at"])).collect();
    // A call may arrive late, but never before its turn: one in each 40 ms since the approval.
    let is_in_turn = |(turn, at): (u64, &u64)| *at + 1 >= approved + 40 * turn;
    assert!(arrivals.len() > 60 && (0..).zip(&arrivals).all(is_in_turn), "{arrivals:?}");
}

#[test]
fn a_node_that_hangs_delays_no_other() {
    let cn = Federation::start(
        "harvest.workers = 2\nmembers.timeout = '10m'\nreplication.default_replicas = 0",
    );
    let stuck = cn.node("S", &["--generate", "500", "--faults", r#"{"delay_ms": 20}"#]);
    until(|| cn.objects(), |objects| *objects > 0);
    stuck.faults(json!({ "hang": true }));
    let document = stuck.at_cn().get("/v2/node/urn:node:S").body;
    stuck.at_cn().send("PUT", "/v2/node/urn:node:S", &Form::new().file("node", document)).ok();
    let _a = cn.node("A", &["--generate", "100"]);
    until_equal(|| cn.node_report("A")["originals"].clone(), 100);
    until_equal(|| cn.actor("member/urn:node:S")["state"]["connections"].clone(), 4);
    assert!(cn.objects() < 600);
}

#[test]
fn a_target_that_hangs_delays_no_other_objects_copy() {
    let cn = Federation::start("members.timeout = '10m'");
    let [a, stuck, _h] = cn.nodes(["A", "S", "H"]);
    stuck.faults(json!({ "hang": true }));
    a.publish(&Object::new("p").policy(1, "S", ""));
    until_equal(|| cn.copies("p"), "A:completed S:requested");
    a.publish(&Object::new("q").policy(1, "H", ""));
    cn.wait_for_holders("q", "A H");
}

#[test]
fn a_fetch_that_waits_for_its_next_try_holds_no_worker() {
    let cn = Federation::start("harvest.workers = 1\nreplication.retry_after = '1h'");
    let a = cn.node("A", &["--faults", r#"{"records": {"x": "", "y": ""}}"#]);
    ["x", "y"].into_iter().for_each(|pid| a.publish(&Object::new(pid)));
    until_equal(|| cn.problems("fetch_failing").len(), 2);
    a.publish(&Object::new("p"));
    cn.wait_for_record("p");
}

#[test]
fn a_node_that_is_down_gets_only_pings_until_it_answers() {
    let cn = Federation::start("replication.default_replicas = 0");
    let a = cn.node("A", &["--generate", "300", "--faults", r#"{"delay_ms": 20}"#]);
    until(|| cn.objects(), |objects| *objects > 0);
    a.faults(json!({ "down": true }));
    until(|| cn.public().get("/v2/node/urn:node:A").first("@state"), |state| state == "down");
    let before = a.calls("").len();
    a.wait_for_pings(3);
    assert!(a.calls("")[before..].iter().all(|call| call["method"] == "ping"));
    a.faults(json!({}));
    until_equal(|| cn.objects(), 300);
}

#[test]
fn a_limit_can_be_changed_while_running() {
    let cn = Federation::start("members.connections = 1\nreplication.default_replicas = 0");
    let a = cn.node("A", &["--generate", "300", "--faults", r#"{"delay_ms": 20}"#]);
    let most_at_once = || calls_from_cn(&a).iter().map(|call| number(&call["at_once"])).max();
    until(|| cn.objects(), |objects| *objects > 10);
    assert_eq!(most_at_once(), Some(1));
    cn.cli(&["set", "members.connections", "6"]);
    until_equal(most_at_once, Some(6));
}
