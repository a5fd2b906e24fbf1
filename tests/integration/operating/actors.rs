//! The supervision tree, and the pid actor in place of a lock.

use crate::support::*;

#[test]
fn the_tree_shows_every_actor_with_its_state() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    a.publish(&Object::new("p"));
    let actors = until(
        || cn.actors(),
        |actors| actors.iter().any(|it| it["kind"] == "pid" && it["state"]["changes"].is_number()),
    );
    for kind in [
        "root",
        "gateway",
        "pid_router",
        "planner",
        "audit_scheduler",
        "members",
        "member",
        "harvester",
        "notifier",
        "indexer",
    ] {
        let actor = actors.iter().find(|actor| actor["kind"] == kind).unwrap();
        assert!(
            actor["status"].is_string()
                && actor["mailbox"].is_u64()
                && actor["restarts"] == 0
                && actor["state"].is_object(),
            "{actor}"
        );
    }
    assert!(cn.cli(&["tree"]).contains("└─ harvester/urn:node:A"));
    assert_eq!(Client::plain(cn.admin_port).get("/debug/actors").status, 401);
    assert!(cn.cli_error(&["actor", "restart", "nobody"]).contains("d1cn tree"));
    assert!(cn.cli_error(&["actor", "restart", "nobody", "--host", "cn1"]).contains("on cn1"));
    until(|| cn.actor("pid/p"), Value::is_null);
}

#[test]
fn a_panic_or_a_kill_of_any_actor_is_followed_by_a_restart_and_loses_no_work() {
    let cn = Federation::start("replication.request_timeout = '5s'");
    let _targets = cn.nodes(["B", "C"]);
    let _a =
        cn.node("A", &["--generate", "300", "--faults", r#"{"delay_ms": 10, "page_cap": 20}"#]);
    let names = [
        "harvester/urn:node:A",
        "member/urn:node:A",
        "member/urn:node:B",
        "planner",
        "audit_scheduler",
        "pid_router",
        "members",
        "gateway",
        "root",
    ];
    for name in names {
        for (restarts, flags, cause) in [(1, &["--panic"][..], "panic"), (2, &[], "killed")] {
            until(|| cn.actor(name), |actor| actor["status"] == "running");
            cn.cli(&[&["actor", "restart", name], flags].concat());
            let actor = until(|| cn.actor(name), |actor| actor["restarts"] == restarts);
            assert!(text(&actor["last_failure"]["cause"]).contains(cause), "{actor}");
        }
    }
    cn.wait_until_settled(300);
    let metrics = cn.admin().get("/metrics").text();
    let restarts = metrics.lines().find_map(|it| it.strip_prefix("d1cn_actor_restarts_total "));
    assert!(restarts.unwrap().parse::<usize>().unwrap() >= 2 * names.len(), "{restarts:?}");
}

#[test]
fn a_host_reports_its_index_while_its_indexer_or_its_gateway_waits_to_be_restarted() {
    let cn = Federation::start("");
    for name in ["indexer", "gateway"] {
        // The seventh wait is over three seconds long.
        for restarts in 0..7 {
            until(|| cn.actor(name), |actor| actor["restarts"] == restarts);
            cn.cli(&["actor", "restart", name]);
        }
        let report = cn.report("/api/index");
        assert_eq!((items(&report["hosts"]).len(), &report["unreachable"]), (1, &json!([])));
    }
}

#[test]
fn restarts_back_off() {
    let cn = Federation::start("");
    for restarts in 1..=4 {
        cn.cli(&["actor", "restart", "planner", "--panic"]);
        until(|| cn.actor("planner"), |actor| actor["restarts"] == restarts);
    }
    let waits = || {
        cn.process()
            .log()
            .lines()
            .filter_map(|line| Some(line.split_once("wait=")?.1.to_owned()))
            .collect::<Vec<_>>()
    };
    until_equal(waits, ["50ms", "100ms", "200ms", "400ms"]);
}

#[test]
fn two_hundred_concurrent_changes_to_one_pid_all_count_once() {
    let cn = Federation::start("");
    let a = cn.node_with_registers(&["p"]);
    let before: u64 = cn.wait_for_record("p").first("serialVersion").parse().unwrap();
    let owner = cn.caller("owner");
    std::thread::scope(|scope| {
        for n in 0..200 {
            let owner = &owner;
            scope.spawn(move || {
                let outcomes =
                    repeatedly(|| set_access(owner, "p", &format!("CN=reader{n}")).error());
                assert_eq!(
                    outcomes.into_iter().find(|it| it != "409 VersionMismatch").unwrap(),
                    "200"
                );
            });
        }
    });
    assert_eq!(cn.meta("p").first("serialVersion"), (before + 200).to_string());
    until_equal(|| cn.actor("pid/p")["state"]["edits"].clone(), 200);
    until_equal(|| a.meta("p").all("subject"), cn.meta("p").all("subject"));
}

#[test]
fn callers_do_not_notice_a_pid_actor_that_panics() {
    let cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    let owner = cn.caller("owner");
    set_access(&owner, "p", "public").ok();
    std::thread::scope(|scope| {
        let ender = scope.spawn(|| {
            // Counted in the log: if the caller stalls, the actor retires and its own count goes with it.
            let is_ending = |line: &&str| line.contains("an actor ended") && line.contains("pid/p");
            let endings = || cn.process().log().lines().filter(is_ending).count();
            for flags in [&["--panic"][..], &[], &[]] {
                let before = endings();
                let words = [&["actor", "restart", "pid/p"], flags].concat();
                until(
                    || (cn.try_cli(&words), endings()),
                    |(asked, now)| asked.status.success() && *now > before,
                );
            }
        });
        let changes = repeatedly(|| set_access(&owner, "p", "public").ok())
            .position(|_| ender.is_finished())
            .unwrap()
            + 1;
        assert_eq!(cn.meta("p").first("serialVersion"), (2 + changes).to_string());
    });
}

#[test]
fn a_change_is_judged_by_the_rights_that_hold_when_its_turn_comes() {
    let cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    let owner = cn.caller("owner");
    let hand_over = Form::new().field("serialVersion", 1).field("userId", "CN=heir");
    std::thread::scope(|scope| {
        let late = || owner.send("PUT", "/v1/accessRules/p", &access_form(2, "CN=owner")).error();
        let racer = scope.spawn(move || repeatedly(late).find(|it| it != "409 VersionMismatch"));
        owner.send("PUT", "/v1/owner/p", &hand_over).ok();
        assert_eq!(racer.join().unwrap().unwrap(), "401 NotAuthorized");
    });
}
