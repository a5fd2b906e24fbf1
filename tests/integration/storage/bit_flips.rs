//! Seeded single-bit flips over the state and the log. `docs/architecture.md` says how to run more.

use std::collections::BTreeMap;

use crate::support::*;

const ASLEEP: &str = "audit.paused = true\nreplication.default_replicas = 0\nindex.paused = true";
const REGISTERS: [&str; 4] = ["r0", "r1", "r2", "r3"];

/// For each request, its status and its body. A reply that broke off has the status 0.
type Replies = BTreeMap<String, (u16, Vec<u8>)>;

fn replies(cn: &Federation, host: usize, pids: &[String]) -> Replies {
    let host = &cn.hosts[host];
    let admin = host.client(Some(&cn.pki.issue("admin")));
    let anyone = host.client(None);
    let about = |pid| ["meta", "object", "checksum"].map(|it| format!("/v2/{it}/{pid}"));
    let lists = ["/v2/object", "/v2/log?event=create", "/v2/node", "/v2/meta/unknown"];
    let paths = pids.iter().flat_map(about).chain(lists.map(String::from));
    let requests = paths.map(|path| ("admin", &admin, path));
    let public = pids.iter().map(|pid| ("anyone", &anyone, format!("/v2/meta/{pid}")));
    let ask = |(who, client, path): (&str, &Client, String)| {
        let reply = client.try_send("GET", &path, &[]);
        (format!("{who} {path}"), reply.map_or((0, Vec::new()), |it| (it.status, it.body)))
    };
    requests.chain(public).map(ask).collect()
}

/// Objects with and without documents, and last some acknowledged writes that close objects.
fn fill(cn: &Federation) -> Vec<String> {
    let _nodes = (cn.node("A", &["--generate", "40"]), cn.node_with_registers(&REGISTERS));
    until_equal(|| cn.objects(), 44);
    ["A", "R"].into_iter().for_each(|node| drop(cn.cli(&["node", "pause", node])));
    until(|| cn.actor("planner"), |planner| planner["state"]["sweeps"] == json!([]));
    cn.caller("admin").get("/v2/object").all("identifier")
}

fn close_registers(cn: &Federation) {
    REGISTERS.iter().for_each(|pid| drop(set_access(&cn.caller("owner"), pid, "CN=one").ok()));
}

/// Gives how many requests were refused. Any other difference is a wrong answer.
#[track_caller]
fn refusals(found: &Replies, truth: &Replies, flip: &str) -> usize {
    let differing =
        Vec::from_iter(found.iter().filter(|(request, reply)| truth[*request] != **reply));
    for (request, (status, body)) in &differing {
        let body = String::from_utf8_lossy(body);
        assert!([0, 503].contains(status), "after {flip}, {request} gave {status} {body}");
    }
    differing.len()
}

#[test]
fn on_one_host_no_flip_gives_a_wrong_answer_or_a_silent_loss() {
    let mut cn = Federation::start(ASLEEP);
    let pids = fill(&cn);
    cn.hosts[0].stop();
    let checkpoint = std::fs::read(cn.data().join("state.redb")).unwrap();
    cn.hosts[0].restart();
    close_registers(&cn);
    let truth = replies(&cn, 0, &pids);
    assert!(REGISTERS.iter().all(|pid| truth[&format!("anyone /v2/meta/{pid}")].0 == 401));
    cn.hosts[0].kill();
    // As if the host had died before its next checkpoint, so that only the log has the last writes.
    std::fs::write(cn.data().join("state.redb"), checkpoint).unwrap();
    let sound = cn.copy_files();

    let mut outcomes = BTreeMap::<&str, u32>::new();
    for seed in 0..from_environment("D1CN_FLIPS", 12) {
        cn.hosts[0].put_back(&sound);
        let flip = cn.flip_any_bit(&mut fastrand::Rng::with_seed(seed));
        cn.hosts[0].start();
        let refused = refusals(&replies(&cn, 0, &pids), &truth, &flip);
        let is_listed = || cn.status()["problems"]["store_damaged"] == 1;
        assert!(refused == 0 || is_listed(), "{flip} is not on show");
        let is_found = cn.report("/api/check")["faults"] != json!([]);
        assert_eq!(is_found, is_listed(), "{flip}");
        let outcome = match refused {
            0 if !is_found => "in bytes that are no longer used",
            0 => "named, with every request answered",
            _ if refused < truth.len() => "named, with some requests refused",
            _ => "named, with every request refused",
        };
        *outcomes.entry(outcome).or_default() += 1;
    }
    println!("{outcomes:#?}");
    assert!(outcomes.keys().any(|outcome| outcome.starts_with("named")), "no flip met anything");
}

#[test]
fn on_three_hosts_every_flip_ends_unaided_with_equal_digests() {
    let mut cn = Federation::of_three(ASLEEP);
    let pids = fill(&cn);
    close_registers(&cn);
    let truth = replies(&cn, 0, &pids);
    let flips = from_environment("D1CN_CLUSTER_FLIPS", 3);
    for seed in 0..flips {
        let mut rng = fastrand::Rng::with_seed(seed);
        let victim = rng.usize(..3);
        cn.hosts[victim].kill();
        let flip = cn.hosts[victim].flip_any_bit(&mut rng);
        cn.hosts[victim].start();
        refusals(&replies(&cn, victim, &pids), &truth, &flip);
        cn.hosts[victim].wait_until_sound();
        cn.wait_for_voters(3);
        cn.assert_hosts_agree();
        until(|| refusals(&replies(&cn, victim, &pids), &truth, &flip), |refused| *refused == 0);
    }
    let refills = cn.hosts.iter().map(|it| it.process().log().matches("files aside").count());
    println!("{flips} flips, {} refills", refills.sum::<usize>());
}
