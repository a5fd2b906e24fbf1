//! Three hosts as one Coordinating Node.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use rustix::process::Signal;

use crate::support::*;

/// How many member actors run on each host that has any, fewest first.
fn shares(cn: &Federation) -> Vec<usize> {
    let members: Vec<Value> =
        cn.actors().into_iter().filter(|actor| actor["kind"] == "member").collect();
    assert_eq!(
        members.iter().map(|it| text(&it["name"])).collect::<BTreeSet<_>>().len(),
        members.len(),
        "a node has two actors"
    );
    let mut shares: Vec<usize> = cn
        .hosts
        .iter()
        .map(|host| members.iter().filter(|it| it["host"] == host.name).count())
        .collect();
    shares.retain(|share| *share > 0);
    shares.sort();
    shares
}

#[test]
fn what_one_host_acknowledged_every_host_reads_at_once() {
    let cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    let owners = [0, 1, 2].map(|host| cn.owner_at(host));
    for round in 0..30 {
        let reader = format!("CN=reader{round}");
        set_access(&owners[round % 3], "p", &reader).ok();
        owners
            .iter()
            .for_each(|owner| assert_eq!(owner.get("/v2/meta/p").first("subject"), reader));
    }
    let holders: Vec<Value> =
        cn.actors().into_iter().filter(|actor| actor["name"] == "pid/p").collect();
    assert!(
        holders.len() == 1
            && holders[0]["host"] == cn.cli_json(&["cluster", "status"])["leader"]
            && holders[0]["state"]["edits"] == 30
    );
    cn.assert_hosts_agree();
}

#[test]
fn a_copy_is_requested_authorized_and_reported_through_different_hosts_and_documents_are_on_all() {
    let mut cn = Federation::of_three("");
    let a = cn.node("A", &["--cn", &cn.hosts[1].url()]);
    let _b = cn.node("B", &["--cn", &cn.hosts[2].url()]);
    let document = Object { bytes: vec![7; 600_000], ..Object::metadata("p").replicas(1) };
    a.publish(&document);
    cn.wait_for_holders("p", "A B CN");
    drop(a);
    let leader = cn.leader();
    cn.hosts[leader].kill();
    for host in cn.hosts.iter().filter(|host| host.process.is_some()) {
        assert!(host.client(None).get("/v2/object/p").ok().body == document.bytes);
    }
}

#[test]
fn member_actors_are_spread_evenly_and_move_when_a_host_dies_or_returns() {
    let mut cn = Federation::of_three("");
    let nodes = cn.nodes(["A", "B", "C", "D", "E", "F"]);
    until_equal(|| shares(&cn), [2, 2, 2]);
    cn.hosts[2].kill();
    until_equal(|| shares(&cn), [3, 3]);
    nodes.iter().for_each(|node| node.publish(&Object::new(&node.name).replicas(1)));
    cn.wait_until_settled(6);
    cn.hosts[2].start();
    until_equal(|| shares(&cn), [2, 2, 2]);
}

/// `D1CN_FAILOVERS=10 cargo test writes_resume -- --nocapture` measures the outage.
#[test]
fn writes_resume_by_themselves_after_the_leader_is_killed() {
    let mut cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    let mut outages = Vec::new();
    for _ in 0..std::env::var("D1CN_FAILOVERS").map_or(2, |count| count.parse().unwrap()) {
        let leader = cn.leader();
        let owner = cn.owner_at((leader + 1) % 3);
        cn.hosts[leader].kill();
        let killed = Instant::now();
        set_access(&owner, "p", "public").ok();
        outages.push(killed.elapsed());
        cn.hosts[leader].restart();
        cn.wait_for_voters(3);
    }
    outages.sort();
    println!("outages: {outages:.2?}");
    assert_eq!(cn.meta("p").first("serialVersion"), (1 + outages.len()).to_string());
}

#[test]
fn a_rolling_restart_fails_no_request_to_a_running_host() {
    let mut cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    let mut writes = 0;
    for turn in 0..3 {
        let restarted = if turn < 2 { cn.leader() } else { (cn.leader() + 1) % 3 };
        let owners = [1, 2].map(|offset| cn.owner_at((restarted + offset) % 3));
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let writing = || {
                owners
                    .iter()
                    .cycle()
                    .take_while(|_| !is_done.load(Relaxed))
                    .inspect(|it| drop(set_access(it, "p", "public").ok()))
                    .count()
            };
            let writer = scope.spawn(writing);
            let host = &mut cn.hosts[restarted];
            assert!(host.process.take().unwrap().terminate().success());
            host.restart();
            assert!(turn == 2 || host.process().log().contains("handing over the leadership"));
            is_done.store(true, Relaxed);
            writes += writer.join().unwrap();
        });
        cn.wait_for_voters(3);
    }
    assert_eq!(cn.meta("p").first("serialVersion"), (1 + writes).to_string());
}

#[test]
fn a_host_without_a_majority_refuses_all_but_the_node_list_and_what_may_be_stale() {
    let (mut cn, network) = Federation::with_network("");
    let r = cn.node_with_registers(&["p", "closed"]);
    set_access(&cn.owner_at(0), "closed", "CN=nobody").ok();
    cn.hosts[2].configure("http.stale_reads = '10m'");
    cn.hosts[2].restart();
    until(
        || cn.owner_at(2).get("/v2/meta/p"),
        |it| it.status == 200 && it.header("DataONE-Stale").is_none(),
    );
    network.shape(|_, _| true, 0);
    let refusal = cn.owner_at(0).send("PUT", "/v1/accessRules/p", &access_form(1, "public"));
    assert_eq!(
        (refusal.error(), refusal.header("Retry-After")),
        ("503 ServiceFailure".into(), Some("2"))
    );
    assert_eq!(
        ["meta/p", "node", "formats"].map(|path| cn.public().get(&format!("/v2/{path}")).status),
        [503, 200, 200]
    );
    assert_eq!(
        (Client::plain(cn.admin_port).get("/readyz").status, cn.try_cli(&["status"]).status.code()),
        (503, Some(2))
    );
    assert_eq!(cn.problems("no_majority").len(), 1);
    let file = cn.dir.path().join("backup");
    assert!(cn.cli_error(&["backup", file.to_str().unwrap()]).contains("--allow-stale"));
    assert!(cn.cli(&["backup", file.to_str().unwrap(), "--allow-stale"]).contains("2 records"));
    assert_eq!(cn.owner_at(2).get("/v2/meta/p").ok().header("DataONE-Stale"), Some("true"));
    assert_eq!(cn.owner_at(2).get("/v2/meta/closed").status, 503);
    cn.hosts[2].kill();
    cn.hosts[2].start();
    until_equal(
        || Client::plain(cn.hosts[2].admin_port).try_send("GET", "/healthz", &[]).is_ok(),
        true,
    );
    assert_eq!(cn.owner_at(2).get("/v2/meta/p").status, 503, "it cannot know how old its state is");
    let calls = r.calls("").len();
    assert!(
        cn.hosts.iter().all(|host| host.actors().iter().all(|actor| actor["kind"] != "member"))
            && r.calls("").len() == calls
    );
    network.heal();
    assert_eq!(cn.wait_for_record("p").first("serialVersion"), "1");
}

#[test]
fn strangers_on_the_cluster_port_get_nothing_and_block_nobody() {
    let mut cn = Federation::of_three("");
    let address = Federation::cluster_address(&cn.hosts[2]).unwrap();
    let ca = std::fs::read_to_string(cn.dir.path().join("cluster-ca.crt")).unwrap();
    for identity in [None, Some(cn.pki.issue("cn1"))] {
        let client = Client::tls(
            address.rsplit(':').next().unwrap().parse().unwrap(),
            "",
            &ca,
            identity.as_ref(),
        )
        .for_server("cn3");
        let mut connection = client.connect().unwrap();
        let mut answer = Vec::new();
        let _ = connection.get_mut().write_all(b"\x00\x02{}");
        let refusal = connection.read_to_end(&mut answer).unwrap_err().to_string();
        assert!(refusal.contains("alert") && answer.is_empty(), "{refusal}");
    }
    let _silent: Vec<TcpStream> = (0..300).map(|_| TcpStream::connect(&address).unwrap()).collect();
    cn.hosts[0].restart();
    until(
        || cn.report("/api/cluster"),
        |report| items(&report["hosts"]).iter().all(|host| host["reachable"] == true),
    );
}

#[test]
fn a_frozen_host_is_marked_in_the_tree_dropped_and_linked_again_when_it_thaws() {
    let cn = Federation::of_three("");
    let reachable = || {
        items(&cn.report("/debug/actors")["hosts"])
            .iter()
            .map(|host| host["reachable"] == true)
            .collect::<Vec<_>>()
    };
    until_equal(reachable, [true; 3]);
    cn.hosts[2].process().signal(Signal::STOP);
    until_equal(reachable, [true, true, false]);
    until(|| cn.process().log(), |log| log.contains("fell silent"));
    let is_about_cn3 = |problem: &Value| text(&problem["detail"]).starts_with("cn3: ");
    until(|| cn.problems("host_unreachable"), |found| found.iter().any(is_about_cn3));
    let refusal = cn.cli_error(&["actor", "restart", "planner", "--host", "cn3"]);
    assert!(refusal.contains("cn3 cannot be reached"), "{refusal}");
    cn.hosts[2].process().signal(Signal::CONT);
    until_equal(reachable, [true; 3]);
    until(|| cn.problems("host_unreachable"), Vec::is_empty);
    cn.cli(&["actor", "restart", "gateway", "--host", "cn2"]);
    until(
        || cn.actors(),
        |actors| {
            actors
                .iter()
                .any(|it| it["name"] == "gateway" && it["host"] == "cn2" && it["restarts"] == 1)
        },
    );
}

#[test]
fn the_default_timers_are_calm_at_round_trips_of_100_ms() {
    let (cn, network) = Federation::with_network("");
    network.shape(|_, _| false, 50);
    let _node = cn.node_with_registers(&["p"]);
    let term = cn.report("/api/cluster")["term"].clone();
    (0..12).for_each(|round| drop(set_access(&cn.owner_at(round % 3), "p", "public").ok()));
    assert_eq!(cn.report("/api/cluster")["term"], term);
}

#[test]
fn a_link_that_is_slow_but_works_is_kept_and_can_be_made_again() {
    let (mut cn, network) = Federation::with_network("");
    network.shape(|_, _| false, 400);
    // Each look takes a round trip, and together they outlast the timeout for a heartbeat.
    (0..9).for_each(|_| drop(cn.report("/debug/actors")));
    assert!(!cn.process().log().contains("its gateway does not answer"));
    let links = |cn: &Federation| cn.process().log().matches("linked to a host").count();
    let before = links(&cn);
    cn.hosts[2].kill();
    cn.hosts[2].start();
    until(|| links(&cn), |now| *now > before);
}
