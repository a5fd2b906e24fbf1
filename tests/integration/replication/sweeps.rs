//! Planning every object again, on a change of policy and by the clock.

use crate::support::*;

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
