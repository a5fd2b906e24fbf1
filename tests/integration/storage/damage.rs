//! Damage to a host's own files: found, never served, and mended where another host is sound.

use crate::support::*;

const SECRET_READER: &str = "CN=the-only-reader";

/// A private object whose access rule is easy to find in the files, among enough others to fill
/// many pages. Nothing reads or changes any of them afterwards.
fn with_closed_object(cn: &Federation) -> Node {
    cn.cli(&["set", "audit.paused", "true"]);
    let node = cn.node("A", &["--generate", "60", "--replicas", "0", "--v1"]);
    until_equal(|| cn.objects(), 60);
    node.put(&Object { readers: vec![SECRET_READER.into()], ..Object::new("closed") });
    cn.harvest("A", &["--full"]);
    cn.wait_for_record("closed");
    cn.cli(&["node", "pause", "A"]);
    cn.cli(&["set", "index.paused", "true"]);
    until(|| cn.actor("planner"), |planner| planner["state"]["sweeps"] == json!([]));
    node
}

/// The subject that one flipped bit makes of the only reader.
fn stranger(cn: &Federation, host: usize) -> Client {
    cn.hosts[host].client(Some(&cn.pki.issue("the-only-reades")))
}

fn status_of(client: &Client, path: &str) -> u16 {
    client.try_send("GET", path, &[]).map_or(503, |reply| reply.status)
}

#[test]
fn a_single_host_finds_damage_that_nobody_reads_says_so_and_serves_what_is_sound() {
    let mut cn = Federation::start("");
    let _node = with_closed_object(&cn);
    cn.hosts[0].stop();
    cn.damage("state", SECRET_READER.as_bytes());
    cn.hosts[0].start();
    let advice = until(|| cn.problem_text("store_damaged"), |text| !text.is_empty());
    assert!(advice.contains("state.redb") && advice.contains("d1cn restore"), "{advice}");
    assert_eq!(status_of(&stranger(&cn, 0), "/v2/meta/closed"), 503);
    // A few share the damaged page.
    let is_served = |pid: &String| cn.meta(pid).first("identifier") == *pid;
    assert!((0..60).map(|number| format!("A.{number}")).filter(is_served).count() > 40);
    assert_eq!(cn.public().get("/v2/node").all("identifier").len(), 2);
    let reservation =
        cn.caller("owner").send("POST", "/v2/reserve", &Form::new().field("pid", "r"));
    assert_eq!(reservation.status, 503);
    assert_eq!(Client::plain(cn.admin_port).get("/readyz").status, 503);
    for command in ["status", "check"] {
        let output = cn.try_cli(&[command]);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stdout).contains("damaged"));
    }
    let file = cn.dir.path().join("backup");
    assert!(cn.cli_error(&["backup", file.to_str().unwrap()]).contains("no backup was written"));
    assert!(!file.exists());
}

#[test]
fn check_reads_the_disk_and_not_the_cache() {
    let mut cn = Federation::start("store.scrub_rate = 0");
    let _node = with_closed_object(&cn);
    cn.hosts[0].stop();
    cn.hosts[0].restart();
    assert_eq!(cn.meta("closed").all("subject"), [SECRET_READER]);
    cn.damage("state", SECRET_READER.as_bytes());
    assert_eq!(cn.try_cli(&["check"]).status.code(), Some(2));
    assert!(!cn.problem_text("store_damaged").is_empty());
}

#[test]
fn a_damaged_leader_or_follower_is_refilled_unaided_and_admits_no_stranger() {
    let mut cn = Federation::of_three("");
    let _node = with_closed_object(&cn);
    // A stop saves the state, so the rule is in every host's file.
    cn.hosts.iter_mut().for_each(Host::stop);
    cn = cn.started();
    let leader = cn.leader();
    for victim in [leader, (leader + 1) % 3] {
        let former_id = until(|| cn.id_of(victim), Value::is_number);
        cn.hosts[victim].damage("state", SECRET_READER.as_bytes());
        cn.hosts[victim].try_report("/api/check");
        assert_ne!(status_of(&stranger(&cn, victim), "/v2/meta/closed"), 200);
        cn.wait_for_refill(victim, &former_id);
    }
    cn.assert_hosts_agree();
    assert!((0..3).all(|host| status_of(&stranger(&cn, host), "/v2/meta/closed") == 401));
    assert_eq!(cn.problem_text("store_damaged"), "");
}

#[test]
fn a_damaged_host_gives_up_nothing_to_one_that_is_behind_and_is_refilled_when_the_third_is_back() {
    for part in ["state", "log"] {
        let mut cn = Federation::of_three("");
        let _node = cn.node_with_registers(&["p"]);
        let former_id = cn.id_of(1);
        cn.hosts[2].kill();
        until(|| set_access(&cn.owner_at(0), "p", SECRET_READER), |reply| reply.status == 200);
        until(|| status_of(&cn.owner_at(1), "/v1/meta/p"), |status| *status == 200);
        cn.hosts[0].kill();
        cn.hosts[1].stop();
        cn.hosts[1].damage(part, SECRET_READER.as_bytes());
        cn.hosts[1..].iter_mut().for_each(Host::start);
        until(|| cn.hosts[2].problem_text("store_damaged"), |text| text.starts_with("cn2: "));
        assert_eq!(cn.hosts[1].try_cli(&["status"]).status.code(), Some(2));
        assert_ne!(status_of(&cn.hosts[2].client(None), "/v1/meta/p"), 200);
        assert!(!cn.hosts[1].process().log().contains("setting this host's files aside"));

        cn.hosts[0].start();
        cn.wait_for_refill(1, &former_id);
        assert_eq!(cn.owner_at(1).get("/v1/meta/p").all("subject"), [SECRET_READER]);
    }
}

#[test]
fn a_host_whose_files_cannot_be_opened_at_all_is_refilled() {
    let mut cn = Federation::of_three("");
    let _node = cn.node_with_registers(&["p"]);
    let faults: [fn(&Host); 3] = [
        |host| {
            let state = std::fs::File::options().write(true).open(host.data().join("state.redb"));
            state.unwrap().set_len(8192).unwrap();
        },
        |host| {
            for file in [&host.stored_files()[0], &host.data().join("FORMAT")] {
                std::fs::write(file, [7; 9000]).unwrap();
            }
        },
        |host| std::fs::remove_file(host.data().join("state.redb")).unwrap(),
    ];
    for (victim, fault) in faults.into_iter().enumerate() {
        let former_id = until(|| cn.id_of(victim), Value::is_number);
        cn.hosts[victim].kill();
        fault(&cn.hosts[victim]);
        cn.hosts[victim].start();
        cn.wait_for_refill(victim, &former_id);
        cn.hosts[victim].client(None).get("/v2/meta/p").ok();
    }
}

#[test]
fn a_damaged_last_entry_is_never_dropped_in_silence_and_the_sound_state_can_be_saved() {
    let mut cn = Federation::start("audit.paused = true");
    let _node = cn.node_with_registers(&["p", "q"]);
    cn.cli(&["node", "pause", "R"]);
    cn.hosts[0].stop();
    let saved_state = std::fs::read(cn.data().join("state.redb")).unwrap();
    cn.hosts[0].restart();
    set_access(&cn.caller("owner"), "p", SECRET_READER).ok();
    cn.hosts[0].kill();
    // As if the host had died before its next checkpoint.
    std::fs::write(cn.data().join("state.redb"), saved_state).unwrap();
    cn.damage("log", SECRET_READER.as_bytes());

    cn.hosts[0].start();
    assert!(cn.problem_text("store_damaged").contains("may lack acknowledged writes"));
    assert_eq!(status_of(&cn.public(), "/v1/meta/p"), 503);
    cn.hosts[0].stop();
    assert_eq!(cn.try_cli(&["check", "--offline"]).status.code(), Some(2));
    let file = cn.dir.path().join("backup");
    let saved = cn.cli(&["backup", "--offline", file.to_str().unwrap()]);
    assert!(saved.contains("2 records") && saved.contains("may be missing"), "{saved}");
    cn.hosts[0].wipe();
    cn.cli(&["restore", file.to_str().unwrap()]);
    cn.hosts[0].restart();
    cn.public().get("/v1/meta/q").ok();
}

#[test]
fn a_host_whose_log_is_damaged_only_where_its_state_has_it_all_serves_everything() {
    let mut cn = Federation::start("");
    let _node = with_closed_object(&cn);
    cn.hosts[0].stop();
    cn.damage("log", SECRET_READER.as_bytes());
    cn.hosts[0].start();
    assert!(cn.problem_text("store_damaged").contains("serves what is sound"));
    assert_eq!(cn.meta("closed").all("subject"), [SECRET_READER]);
}

#[test]
fn a_state_and_a_log_that_do_not_belong_together_are_refused() {
    let mut cn = Federation::start("");
    let mut other = Federation::start("");
    other.hosts[0].stop();
    cn.hosts[0].stop();
    let earlier = cn.copy_files();
    cn.hosts[0].restart();
    cn.cli(&["set", "audit.paused", "true"]);
    cn.hosts[0].stop();
    let later = cn.copy_files();
    let state = std::path::Path::new("state.redb");
    for (log, state_from, complaint) in [
        (&later, &other.copy_files(), "does not belong with"),
        (&earlier, &later, "log is older than"),
    ] {
        let mut mixed = log.clone();
        mixed.insert(state.into(), state_from[state].clone());
        cn.hosts[0].put_back(&mixed);
        let refusal = cn.cli_error(&["serve"]);
        assert!(refusal.contains(complaint), "{refusal}");
    }
}

#[test]
fn a_single_host_that_has_lost_its_files_says_so_and_does_not_start_empty() {
    let mut cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    cn.hosts[0].stop();
    let state = cn.data().join("state.redb");
    let file = cn.dir.path().join("backup");
    cn.cli(&["backup", "--offline", file.to_str().unwrap()]);
    let assert_check_finds = |fault: &str| {
        let output = cn.try_cli(&["check", "--offline"]);
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stdout).contains(fault), "{output:?}");
        assert!(!String::from_utf8_lossy(&output.stderr).contains("panicked"), "{output:?}");
    };
    std::fs::File::options().write(true).open(&state).unwrap().set_len(100_000).unwrap();
    assert_check_finds("damaged");
    std::fs::remove_file(&state).unwrap();
    assert_check_finds("state.redb is missing");
    assert!(!cn.cli_error(&["serve"]).contains("refill"));
    std::fs::remove_dir_all(cn.data().join("log")).unwrap();
    for _ in 0..2 {
        assert!(cn.cli_error(&["serve"]).contains("has lost its state.redb and its log"));
    }
    cn.cli(&["restore", file.to_str().unwrap()]);
    cn.hosts[0].restart();
    cn.public().get("/v1/meta/p").ok();
}

#[test]
fn a_host_that_is_being_refilled_never_gives_part_of_a_search_as_the_whole() {
    let mut cn = Federation::of_three("");
    let _node = cn.node("A", &["--generate", "60", "--replicas", "0"]);
    until_equal(|| cn.public().solr(&[])["response"]["numFound"].clone(), json!(60));
    cn.hosts[1].wipe();
    cn.hosts[1].start();
    let client = cn.hosts[1].client(None);
    let is_whole = || {
        let reply = client.try_send("GET", "/v2/query/solr/?q=*:*&wt=json", &[]).ok();
        let Some(reply) = reply.filter(|it| it.status == 200) else { return false };
        let found: Value = serde_json::from_str(&reply.text()).unwrap();
        let is_whole = found["responseHeader"]["partialResults"] != true;
        assert!(!is_whole || found["response"]["numFound"] == 60, "{found}");
        is_whole
    };
    until_equal(is_whole, true);
}

#[test]
fn a_base_url_that_grows_too_long_when_encoded_is_refused_and_harms_no_host() {
    let mut cn = Federation::of_three("");
    let register = |cn: &Federation, accents: usize| {
        let url = format!("https://127.0.0.1:9/{}", "é".repeat(accents));
        let form = Form::new().file("node", node_document("A", &url, ""));
        cn.caller("urn:node:A").send("POST", "/v2/node", &form)
    };
    let refusal = register(&cn, 400);
    assert!(refusal.status == 400 && refusal.text().contains("percent-encoded"), "{refusal:?}");
    register(&cn, 330).ok();
    cn.hosts.iter_mut().for_each(Host::kill);
    cn = cn.started();
    cn.assert_hosts_agree();
    assert!(cn.node_report("A").to_string().contains(&"%C3%A9".repeat(330)));
}
