//! Hosts that join, leave, or come back with nothing.

use crate::support::*;

#[test]
fn a_wiped_host_comes_back_as_someone_else_through_a_snapshot_and_the_log_is_trimmed() {
    let mut cn = Federation::of_three("cluster.log_entries = 20\nreplication.default_replicas = 0");
    let _a = cn.node("A", &["--generate", "1000"]);
    until(|| cn.objects(), |objects| *objects > 500);
    let identity = |cn: &Federation| cn.report("/api/cluster")["hosts"][2]["id"].clone();
    let former = identity(&cn);
    cn.hosts[2].wipe();
    cn.hosts[2].restart();
    cn.wait_for_voters(3);
    assert!(
        identity(&cn) != former && cn.hosts[2].process().log().contains("installing a snapshot")
    );
    until(
        || cn.status(),
        |status| status["objects"]["total"] == 1000 && status["audit"]["never_verified"] == 0,
    );
    cn.assert_hosts_agree();
    until(|| number(&cn.report("/api/cluster")["log_entries"]), |entries| *entries <= 40);

    cn.hosts[0].kill();
    assert_eq!(cn.hosts[2].client(None).get("/v2/object?count=0").first("@total"), "1000");
}

#[test]
fn two_wiped_hosts_do_not_start_over_without_the_third() {
    let mut cn = Federation::of_three("");
    cn.hosts[2].kill();
    cn.hosts[..2].iter_mut().for_each(Host::wipe);
    cn.hosts[..2].iter_mut().for_each(Host::start);
    until_equal(|| cn.report("/api/cluster")["hosts"][1]["reachable"].clone(), true);
    assert_eq!(cn.public().get("/v2/object").error(), "503 ServiceFailure");
}

#[test]
fn a_single_host_with_data_grows_to_three_and_hosts_come_and_go_live() {
    let mut cn = Federation::start("replication.default_replicas = 0");
    let _a = cn.node("A", &["--generate", "20"]);
    cn.wait_until_settled(20);
    assert!(
        cn.cli_error(&["cluster", "add", "cn2", "127.0.0.1:9"]).contains("no [cluster] section")
    );
    cn.add_hosts(2, "replication.default_replicas = 0");
    cn.hosts[1..].iter_mut().for_each(Host::start);
    cn.hosts[0].restart();
    cn.wait_for_voters(3);

    cn.add_hosts(1, "replication.default_replicas = 0");
    cn.hosts[3].start();
    let address = Federation::cluster_address(&cn.hosts[3]).unwrap();
    assert!(cn.cli(&["cluster", "add", "cn4", &address]).contains("voting member"));
    assert_eq!(cn.leader(), 0);
    assert!(cn.hosts[1].cli(&["cluster", "remove", "cn1"]).contains("has left"));
    cn.hosts[0].kill();
    cn.wait_for_voters(3);
    cn.assert_hosts_agree();

    cn.hosts[1].kill();
    assert_eq!(cn.hosts[3].client(None).get("/v2/object?count=0").first("@total"), "20");
    assert!(cn.cli_error(&["cluster", "remove", "cn3"]).contains("no majority"));
}

#[test]
fn a_host_of_another_cluster_is_refused_by_name() {
    let mut cn = Federation::of_three("");
    let mut other = Federation::start("");
    other.hosts[0].kill();
    cn.hosts[2].wipe();
    std::fs::rename(other.hosts[0].dir.join("data"), cn.hosts[2].dir.join("data")).unwrap();
    cn.hosts[2].start();
    until(
        || cn.cli(&["cluster", "status"]),
        |status| status.contains("cn3 belongs to another cluster"),
    );
}

#[test]
fn a_host_that_stands_alone_goes_on_alone_until_two_more_can_vote() {
    let mut cn = Federation::start("");
    cn.add_hosts(2, "");
    cn.hosts[0].restart();
    cn.hosts[1].start();
    until(
        || cn.report("/api/cluster"),
        |it| it["hosts"][1]["role"] == "learner" && it["hosts"][1]["lag"] == 0,
    );
    assert!(Client::plain(cn.hosts[1].admin_port).get("/readyz").status == 503);
    cn.hosts[1].kill();
    cn.cli(&["set", "audit.paused", "true"]);
}

#[test]
fn a_wiped_host_whose_file_names_no_other_rejoins_and_founds_nothing() {
    let mut cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    cn.hosts[0].wipe();
    let mut config: toml::Table =
        std::fs::read_to_string(cn.hosts[0].config()).unwrap().parse().unwrap();
    config["cluster"]["hosts"].as_table_mut().unwrap().retain(|name, _| name == "cn1");
    std::fs::write(cn.hosts[0].config(), config.to_string()).unwrap();
    cn.hosts[0].restart();
    cn.wait_for_voters(3);
    cn.hosts[0].client(None).get("/v2/meta/p").ok();
}

#[test]
fn a_host_restored_beside_its_living_cluster_joins_it_instead_of_starting_another() {
    let mut cn = Federation::of_three("");
    let file = cn.dir.path().join("backup");
    let node = cn.node_with_registers(&["early"]);
    cn.cli(&["backup", file.to_str().unwrap()]);
    node.publish(&Object::new("late"));
    cn.wait_for_record("late");
    cn.hosts[2].wipe();
    cn.hosts[2].cli(&["restore", file.to_str().unwrap()]);
    cn.hosts[2].restart();
    cn.wait_for_voters(3);
    cn.hosts[2].client(None).get("/v2/meta/late").ok();
    cn.assert_hosts_agree();
}

#[test]
fn a_leader_whose_disk_is_full_hands_over_and_is_shown() {
    let mut cn = Federation::prepare(3, "");
    cn.hosts[0].configure("store.min_free = '900PiB'");
    cn.hosts.iter_mut().for_each(Host::start);
    until(
        || cn.hosts[1].try_cli(&["set", "audit.paused", "true"]),
        |output| output.status.success(),
    );
    until(
        || cn.hosts[1].report("/api/cluster"),
        |it| it["hosts"][0]["trouble"] == "its disk is nearly full" && it["leader"] != "cn1",
    );
    let details =
        || Vec::from_iter(cn.hosts[1].problems("disk_full").iter().map(|it| it["detail"].clone()));
    until_equal(details, ["cn1: its disk is nearly full"]);
}
