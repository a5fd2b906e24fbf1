//! What the logs and `last_error` tell a developer about the actors.

use crate::support::*;

fn lines_with(host: &Host, words: &[&str]) -> Vec<String> {
    let log = host.process().log();
    let has_all = |line: &&str| words.iter().all(|word| line.contains(word));
    log.lines().filter(has_all).map(str::to_owned).collect()
}

#[test]
fn a_requests_id_follows_its_change_to_the_pid_actor_on_another_host() {
    let cn = Federation::of_three("log = { level = 'debug', access = true }");
    let _node = cn.node_with_registers(&["p"]);
    let leader = cn.leader();
    let follower = (leader + 1) % 3;
    let mut ids = Vec::new();
    for host in [follower, leader] {
        set_access(&cn.owner_at(host), "p", &format!("CN=reader{host}")).ok();
        let request = until_some(|| lines_with(&cn.hosts[host], &["setAccessPolicy"]).pop());
        let id = request.split_once("request{id=").unwrap().1[..16].to_owned();
        let change = [r#"actor{id="pid/p"}"#, &id, "changing a record", "accessPolicy"];
        until_equal(|| lines_with(&cn.hosts[leader], &change).len(), 1);
        ids.push(id);
    }
    assert_ne!(ids[0], ids[1]);
}

#[test]
fn a_failure_that_repeats_is_logged_once_under_its_actor() {
    let mut cn = Federation::start("");
    // A new default policy makes the planner write, which it cannot while the disk is full.
    cn.hosts[0].configure("replication.default_replicas = 5\nstore.min_free = '900PiB'");
    cn.hosts[0].restart();
    for actor in ["planner", "audit_scheduler"] {
        let error = until(|| cn.actor(actor)["state"]["last_error"].clone(), Value::is_string);
        assert!(text(&error).contains("disk is nearly full"), "{error}");
        let handled = number(&cn.actor(actor)["handled"]);
        until(|| number(&cn.actor(actor)["handled"]), |now| *now >= handled + 3);
        let span = format!("actor{{id=\"{actor}\"}}");
        assert_eq!(lines_with(&cn, &["WARN", &span, "failed", "disk is nearly full"]).len(), 1);
    }
}

#[test]
fn a_harvest_that_keeps_failing_alike_is_logged_once() {
    let cn = Federation::start("");
    let _a = cn.node("A", &["--faults", r#"{"failing": ["listObjects"]}"#]);
    until(|| cn.actor("harvester/urn:node:A")["state"]["runs"].as_u64(), |runs| *runs >= Some(3));
    assert_eq!(lines_with(&cn, &["WARN", "a harvest failed"]).len(), 1);
}

#[test]
fn a_member_actors_last_error_clears_when_its_node_works_again() {
    let cn = Federation::start("replication.default_replicas = 0");
    let a = cn.node("A", &[]);
    let last_error = || cn.actor("member/urn:node:A")["state"]["last_error"].clone();
    for faults in [json!({ "records": { "p": "" } }), json!({ "down": true })] {
        a.faults(faults.clone());
        if faults["down"].is_null() {
            a.publish(&Object::new("p"));
        }
        until(last_error, Value::is_string);
        a.faults(json!({}));
        cn.wait_for_record("p");
        until(last_error, Value::is_null);
    }
}

#[test]
fn an_actors_restart_that_cannot_be_recorded_as_an_event_is_logged() {
    let mut cn = Federation::start("");
    cn.hosts[0].configure("store.min_free = '900PiB'");
    cn.hosts[0].restart();
    cn.cli(&["actor", "restart", "indexer"]);
    let words = ["WARN", "missing from the event log", "indexer", "disk is nearly full"];
    until_equal(|| lines_with(&cn, &words).len(), 1);
}

#[test]
fn a_json_log_of_warnings_names_the_actor_and_stays_json_through_a_panic() {
    let cn = Federation::start("log = { format = 'json', level = 'warn' }");
    until(|| cn.actors(), |actors| actors.iter().any(|actor| actor["name"] == "planner"));
    cn.cli(&["actor", "restart", "planner", "--panic"]);
    let log = until(|| cn.process().log(), |log| log.contains("will be restarted"));
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = |message: &str| lines.iter().find(|line| line["message"] == message).unwrap();

    let panic = line("a task panicked");
    assert_eq!(panic["span"], json!({ "name": "actor", "id": "planner" }));
    assert_eq!(panic["cause"], "an operator asked planner to panic");
    assert_eq!(line("an actor ended and will be restarted")["span"]["id"], "root");
}

#[test]
fn a_nodes_outage_is_one_warning_and_is_not_logged_before_it_is_recorded() {
    let mut cn = Federation::start("");
    let mut a = cn.node("A", &[]);
    // The first ping shows that the node is assigned to the host, which a full disk would prevent.
    a.wait_for_pings(1);
    cn.hosts[0].configure("store.min_free = '900PiB'");
    cn.hosts[0].restart();
    a.switch_off();
    let member = || cn.actor("member/urn:node:A");
    until(|| lines_with(&cn, &["recording the node's health failed"]), |lines| !lines.is_empty());
    let handled = number(&member()["handled"]);
    let later = until(member, |actor| number(&actor["handled"]) >= handled + 10);
    assert!(text(&later["state"]["last_error"]).contains("disk is nearly full"), "{later}");
    assert_eq!(lines_with(&cn, &["recording the node's health failed"]).len(), 1);
    assert_eq!(lines_with(&cn, &["health changed", "down"]).len(), 0);

    cn.hosts[0].configure("store.min_free = '1MiB'");
    cn.hosts[0].restart();
    until_equal(|| lines_with(&cn, &["WARN", "health changed", "down"]).len(), 1);
}

#[test]
fn a_failing_harvest_that_cannot_be_recorded_is_logged_once() {
    let mut cn = Federation::start("harvest.paused = true");
    let a = cn.node("A", &["--faults", r#"{"failing": ["listObjects"]}"#]);
    a.wait_for_pings(1);
    cn.hosts[0].configure("store.min_free = '900PiB'\nharvest.paused = false");
    cn.hosts[0].restart();
    until(|| cn.actor("harvester/urn:node:A")["state"]["runs"].as_u64(), |runs| *runs >= Some(3));
    assert_eq!(lines_with(&cn, &["WARN", "a harvest failed"]).len(), 1);
}

#[test]
fn an_operators_action_can_be_followed_to_the_pid_actor() {
    let cn = Federation::start("log.level = 'debug'");
    let _node = cn.node_with_registers(&["p"]);
    cn.cli(&["object", "audit", "p"]);
    let action = until_some(|| lines_with(&cn, &["INFO", "p will be audited now"]).pop());
    let id = &action.split_once("request{id=").unwrap().1[..16];
    assert_eq!(lines_with(&cn, &[r#"actor{id="pid/p"}"#, id, "a change is done"]).len(), 1);
}
