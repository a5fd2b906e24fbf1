//! Hosts that notice each other's old folders, forks and odd settings.

use crate::support::*;

fn reserve(cn: &Federation, host: usize, pid: &str) -> u16 {
    let form = Form::new().field("pid", pid).body();
    cn.owner_at(host).try_send("POST", "/v2/reserve", &form).map_or(503, |reply| reply.status)
}

fn reserve_many(cn: &Federation, host: usize, prefix: &str, count: usize) {
    for number in 0..count {
        // A try that was refused may have taken effect.
        until(|| reserve(cn, host, &format!("{prefix}{number}")), |it| [200, 409].contains(it));
    }
}

fn reserved(cn: &Federation, host: usize, prefix: &str, count: usize) -> usize {
    let owner = cn.owner_at(host);
    let look =
        |number| owner.get(&format!("/v2/reserve/{prefix}{number}?subject=CN%3Downer")).status;
    (0..count).filter(|number| until(|| look(*number), |status| *status != 503) == 200).count()
}

/// cn1 and cn2 acknowledge 20 writes while cn3 is away. Then cn1 dies, and cn2 is put back.
fn with_writes_that_only_cn1_still_has(is_copied_while_running: bool) -> (Federation, Value) {
    let mut cn = Federation::of_three("");
    // A new cluster passes through version 1, which has no hashes to compare.
    until_equal(|| cn.report("/api/cluster")["version"].clone(), NEWEST_VERSION);
    reserve_many(&cn, 0, "first", 1);
    cn.assert_hosts_agree();
    let former_id = cn.id_of(1);
    cn.hosts[2].kill();
    let copy = if is_copied_while_running {
        cn.hosts[1].process().freeze();
        let copy = cn.hosts[1].copy_files();
        cn.hosts[1].process().signal(rustix::process::Signal::CONT);
        copy
    } else {
        cn.hosts[1].stop();
        let copy = cn.hosts[1].copy_files();
        cn.hosts[1].restart();
        copy
    };
    reserve_many(&cn, 0, "early", 20);
    cn.hosts[0].kill();
    cn.hosts[1].put_back(&copy);
    (cn, former_id)
}

#[test]
fn a_host_that_was_put_back_is_known_by_any_witness_and_comes_back_as_a_new_one() {
    for is_copied_while_running in [false, true] {
        let (mut cn, former_id) = with_writes_that_only_cn1_still_has(is_copied_while_running);
        cn.hosts[..2].iter_mut().for_each(Host::start);
        let named = until(|| cn.hosts[0].problem_text("host_diverged"), |text| !text.is_empty());
        assert!(named.starts_with("cn2: its data folder is older"), "{named}");
        until(|| cn.hosts[1].problem_text("host_diverged"), |text| text.starts_with("cn2: "));

        // It remembers that without the witness, and so forms no majority with the host that is behind.
        cn.hosts[0].kill();
        cn.hosts[1].kill();
        cn.hosts[1..].iter_mut().for_each(Host::start);
        assert_eq!(reserve(&cn, 2, "too-early"), 503);

        cn.hosts[0].start();
        cn.wait_for_refill(1, &former_id);
        assert_eq!([0, 1, 2].map(|host| reserved(&cn, host, "early", 20)), [20; 3]);
        cn.assert_hosts_agree();
    }
}

#[test]
fn a_fork_that_no_witness_could_prevent_is_named_everywhere_and_never_merged() {
    let (mut cn, _) = with_writes_that_only_cn1_still_has(false);
    cn.hosts[1..].iter_mut().for_each(Host::start);
    reserve_many(&cn, 1, "late", 30);
    cn.hosts[0].start();
    for host in &cn.hosts {
        until(|| host.problem_text("host_diverged"), |text| text.contains("different entries"));
    }
    assert_eq!(reserve(&cn, 0, "more"), 503);
    assert_eq!(reserve(&cn, 1, "more"), 200);
    assert_eq!([reserved(&cn, 2, "early", 20), reserved(&cn, 2, "late", 30)], [0, 30]);

    let file = cn.dir.path().join("backup");
    cn.hosts[0].cli(&["backup", "--allow-stale", file.to_str().unwrap()]);
    let mut saved = Federation::prepare(1, "");
    saved.cli(&["restore", file.to_str().unwrap()]);
    saved = saved.started();
    assert!(reserved(&saved, 0, "early", 20) > 0 && reserved(&saved, 0, "late", 30) == 0);
    cn.hosts[0].wipe();
    cn.hosts[0].restart();
    until_equal(|| cn.hosts[1].problem_text("host_diverged"), "");
}

#[test]
fn a_restored_host_waits_for_the_listed_hosts_unless_it_is_told_to_start_alone() {
    let mut cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    let file = cn.dir.path().join("backup");
    cn.cli(&["backup", file.to_str().unwrap()]);
    cn.hosts.iter_mut().for_each(Host::wipe);
    cn.cli(&["restore", file.to_str().unwrap()]);
    cn.hosts[..2].iter_mut().for_each(Host::start);
    // The refusal takes longer to come than the host once listened before it went on alone.
    assert_eq!(reserve(&cn, 0, "r"), 503);
    assert!(cn.problem_text("no_majority").contains("--alone"));
    cn.hosts[0].kill();
    let serve = cn.hosts[0].command(&["serve", "--stop-with-stdin", "--alone"]);
    cn.hosts[0].start_as(serve);
    cn.hosts[0].wait_until_ready();
    assert_eq!(reserve(&cn, 0, "r"), 200);
}

#[test]
fn disks_replaced_in_turn_as_each_host_says_that_it_is_ready_never_cost_the_majority() {
    let mut cn = Federation::of_three("");
    reserve_many(&cn, 0, "r", 5);
    for host in [0, 1, 2, 0] {
        cn.hosts[host].wipe();
        cn.hosts[host].start();
        let public = Client::tls(cn.hosts[host].port, "", &cn.ca, None);
        assert_eq!(public.get("/healthz").text(), "ok\n");
        repeatedly(|| public.get("/readyz").status).find(|status| *status == 200);
    }
    assert_eq!(reserved(&cn, 0, "r", 5), 5);
}

#[test]
fn hosts_with_other_settings_are_named_and_one_with_a_wrong_authority_makes_no_node_offline() {
    let mut cn = Federation::prepare(3, "members.offline_after = '10ms'");
    cn.hosts[2].configure("audit.period = '1d'\nnode.base_url = 'https://127.0.0.1:9/cn'");
    std::fs::write(cn.hosts[2].dir.join("ca.crt"), Pki::new("another CA").pem).unwrap();
    cn.pki.issue("someone-else").write(&cn.hosts[2].dir.join("cn"));
    cn = cn.started();
    let keys = ["audit.period is 60d on cn1 and 1d on cn3", "tls.ca", "node.base_url", "subject"];
    until(|| cn.problem_text("hosts_differ"), |text| keys.iter().all(|key| text.contains(key)));
    assert!(!cn.problem_text("hosts_differ").contains("cn2"));
    cn.cli(&["set", "audit.period", "22d"]);
    until(|| cn.problem_text("hosts_differ"), |text| !text.contains("audit.period"));

    let mut nodes = ["A", "B", "C"].map(|name| cn.node(name, &["--cn", &cn.hosts[0].url()]));
    until(|| cn.hosts[2].process().log(), |log| log.contains("another host reaches a node"));
    until_equal(|| cn.report("/api/cluster")["hosts"][2]["nodes"].clone(), 0);
    until_equal(|| cn.status()["nodes"]["down"].clone(), 0);
    let has_gone_offline = || cn.hosts.iter().any(|it| it.process().log().contains("offline: "));
    assert!(!has_gone_offline());
    nodes[0].switch_off();
    until_equal(has_gone_offline, true);
}

#[test]
fn a_leader_with_a_short_keep_drops_no_event_that_the_other_hosts_would_keep() {
    let mut cn = Federation::prepare(3, "");
    // The founder leads first.
    cn.hosts[0].configure("events.keep = '10ms'");
    cn = cn.started();
    until(|| cn.problem_text("hosts_differ"), |text| text.contains("events.keep"));
    let node = cn.node("A", &[]);
    node.wait_for_pings(4);
    let first_event = || cn.caller("admin").get("/v2/log?count=1").first("entryId");
    assert_eq!(first_event(), "1");
    cn.cli(&["set", "events.keep", "10ms"]);
    until(first_event, |id| id != "1");
}

#[test]
fn a_copy_of_another_hosts_folder_is_refused_and_the_original_goes_on() {
    let mut cn = Federation::of_three("");
    reserve_many(&cn, 0, "r", 1);
    cn.hosts[1].stop();
    let copy = cn.hosts[1].copy_files();
    cn.hosts[2].put_back(&copy);
    assert!(cn.hosts[2].cli_error(&["serve"]).contains("is that of cn2"));
    cn.hosts[1].restart();
    assert_eq!(reserved(&cn, 1, "r", 1), 1);
}

#[test]
fn a_folder_from_before_the_cluster_grew_never_goes_on_as_a_second_cluster() {
    for are_witnesses_there in [true, false] {
        let mut cn = Federation::start("");
        reserve_many(&cn, 0, "first", 1);
        cn.hosts[0].process().freeze();
        let copy = cn.copy_files();
        cn.hosts[0].process().signal(rustix::process::Signal::CONT);
        reserve_many(&cn, 0, "second", 1);
        cn.add_hosts(2, "");
        cn.hosts[0].kill();
        cn = cn.started();
        cn.wait_for_voters(3);
        reserve_many(&cn, 0, "later", 1);
        let former_id = cn.id_of(0);
        cn.hosts[0].put_back(&copy);
        if are_witnesses_there {
            cn.hosts[0].start();
            cn.wait_for_refill(0, &former_id);
            assert_eq!(reserved(&cn, 0, "later", 1), 1);
        } else {
            cn.hosts[1..].iter_mut().for_each(Host::stop);
            cn.hosts[0].restart();
            cn.hosts[1..].iter_mut().for_each(Host::start);
            until_equal(|| cn.hosts[0].try_cli(&["status"]).status.code(), Some(2));
            assert_eq!(reserve(&cn, 0, "later0"), 503);
            assert!(cn.problem_text("host_diverged").contains("different entries"));
        }
    }
}
