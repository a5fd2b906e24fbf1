//! Live settings, monitoring, and the admin listener's door.

use crate::support::*;

#[test]
fn a_live_setting_reaches_every_host_outlives_a_restart_and_shows_its_source() {
    let mut cn = Federation::prepare(3, "audit.period = '9d'");
    let mut with_variable = cn.command(&["serve", "--stop-with-stdin"]);
    with_variable.env("D1CN_HARVEST__WORKERS", "7");
    cn.hosts[0].start_as(with_variable);
    cn.hosts[1..].iter_mut().for_each(Host::start);
    let setting = |host: &Host, key: &str| {
        let found = items(&host.cli_json(&["settings"]))
            .iter()
            .find(|it| it["key"] == key)
            .cloned()
            .unwrap();
        format!("{} {}", text(&found["value"]), text(&found["source"]))
    };
    cn.wait_until_ready();
    assert_eq!(
        ["harvest.workers", "audit.period", "harvest.overlap"].map(|key| setting(&cn, key)),
        ["7 environment", "9d file", "10m default"]
    );
    cn.hosts[1].cli(&["set", "audit.period", "2d"]);
    cn.hosts[2].restart();
    cn.hosts.iter().for_each(|host| assert_eq!(setting(host, "audit.period"), "2d live"));
    assert!(cn.cli(&["unset", "audit.period"]).contains("9d"));
    assert!(
        cn.cli_error(&["set", "http.listen", "x"]).contains("not a live setting")
            && cn.cli_error(&["set", "harvest.workers", "0"]).contains("cannot be 0")
    );
    assert_eq!(cn.caller("admin").get("/v2/log?event=operator_action").first("@total"), "2");
}

#[test]
fn harvest_replication_and_audit_pause_and_resume_each_by_itself() {
    let cn = Federation::start("");
    let set = |work: &str, is_paused: &str| cn.cli(&["set", &format!("{work}.paused"), is_paused]);
    ["harvest", "replication", "audit"].into_iter().for_each(|work| drop(set(work, "true")));
    let [a, b] = cn.nodes(["A", "B"]);
    a.publish(&Object::new("p").replicas(1));
    let calls = || {
        a.wait_for_pings(2);
        [a.calls_about("getSystemMetadata", "p"), b.calls("replicate"), a.calls("getChecksum")]
            .map(|calls| !calls.is_empty())
    };
    assert_eq!(
        (calls(), cn.status()["paused"].clone()),
        ([false; 3], json!(["harvest", "replication", "audit"]))
    );
    for (work, expected) in [
        ("harvest", [true, false, false]),
        ("replication", [true, true, false]),
        ("audit", [true; 3]),
    ] {
        set(work, "false");
        until_equal(calls, expected);
    }
}

#[test]
fn the_number_of_harvest_workers_holds_over_all_nodes_and_changes_live() {
    let cn = Federation::start("harvest.workers = 2\nreplication.default_replicas = 0");
    let _nodes = ["A", "B"]
        .map(|name| cn.node(name, &["--generate", "400", "--faults", r#"{"delay_ms": 100}"#]));
    let fetching = || cn.actor("members")["state"]["fetching"].as_u64().unwrap_or(0);
    let seen = repeatedly(fetching).take_while(|_| cn.objects() < 30);
    assert_eq!(seen.max(), Some(2));
    cn.cli(&["set", "harvest.workers", "6"]);
    until_equal(fetching, 6);
}

#[test]
fn the_console_wants_a_session_and_its_actions_a_header_that_other_sites_cannot_send() {
    let cn = Federation::start("");
    let door = Client::plain(cn.admin_port);
    let link = cn.cli(&["console"]);
    assert_eq!(
        ["/", "/main.js", "/metrics", "/api/status", "/?token=wrong", "/healthz", "/readyz"]
            .map(|it| door.get(it).status),
        [401, 401, 401, 401, 401, 200, 200]
    );
    let signed_in = door.get(&link.trim()[link.find("/?").unwrap()..]);
    let cookie = signed_in.header("Set-Cookie").unwrap();
    assert!(
        signed_in.status == 303
            && cookie.contains("HttpOnly")
            && !cookie.contains(link.trim().rsplit('=').next().unwrap())
    );

    let session = cookie.split(';').next().unwrap();
    let browser = door.with_header("Cookie", session);
    let action = "/api/settings?key=audit.paused&value=true";
    assert!(
        browser
            .get("/")
            .ok()
            .header("Content-Security-Policy")
            .unwrap()
            .contains("default-src 'self'")
    );
    assert_eq!(browser.send("POST", action, &Form::new()).status, 401);
    browser.with_header("X-D1cn-Console", "1").send("POST", action, &Form::new()).ok();
    assert_eq!(
        door.with_header("Cookie", &session.replacen('=', "=9", 1)).get("/api/status").status,
        401
    );
}

#[test]
fn the_metrics_keep_their_released_names_types_and_buckets() {
    let cn = Federation::start("");
    let reply = cn.admin().get("/metrics").ok();
    assert_eq!(reply.header("Content-Type").unwrap(), "text/plain; version=0.0.4; charset=utf-8");
    let metrics = reply.text();
    let mut declared =
        Vec::from_iter(metrics.lines().filter_map(|it| it.strip_prefix("# TYPE d1cn_")));
    declared.sort();
    let released = [
        "actor_restarts_total counter",
        "applied_index gauge",
        "certificate_expiry_timestamp_seconds gauge",
        "checks_total counter",
        "disk_full gauge",
        "events_total counter",
        "http_request_duration_seconds histogram",
        "http_requests_total counter",
        "in_majority gauge",
        "index_lag_changes gauge",
        "index_objects gauge",
        "index_rebuilding gauge",
        "leader gauge",
        "node_copies gauge",
        "node_replica_bytes gauge",
        "node_up gauge",
        "objects gauge",
        "objects_stranded gauge",
        "problems gauge",
        "tasks gauge",
    ];
    assert_eq!(declared, released);
    let bounds = metrics.split("_bucket{le=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
    assert_eq!(Vec::from_iter(bounds), ["0.001", "0.005", "0.02", "0.1", "0.5", "2", "10", "+Inf"]);
}

#[test]
fn metrics_follow_the_work_and_name_no_pid() {
    let cn = Federation::start("");
    let [a, _b] = cn.nodes(["A", "B"]);
    a.publish(&Object::new("needle").replicas(1));
    cn.wait_until_settled(1);
    cn.public().get("/v2/meta/no-needle");
    let metrics = cn.admin().get("/metrics").ok().text();
    for line in [
        r#"objects{safety="safe"} 1"#,
        r#"events_total{event="replicate"} 1"#,
        r#"node_up{node="urn:node:B"} 1"#,
        r#"{method="getSystemMetadata",status="404"} 1"#,
    ] {
        assert!(metrics.contains(line), "{line} is not in {metrics}");
    }
    let rules =
        include_str!("../../../docs/alerts.yml").split(|c: char| !c.is_alphanumeric() && c != '_');
    assert!(
        !metrics.contains("needle")
            && rules
                .filter(|word| word.starts_with("d1cn_"))
                .all(|name| metrics.contains(&format!("TYPE {name} ")))
    );
}

#[test]
fn one_pid_can_be_followed_through_the_logs_of_all_hosts() {
    let cn = Federation::of_three("log = { level = 'debug', access = true, format = 'json' }");
    let [a, _b, _c] = cn.nodes(["A", "B", "C"]);
    a.publish(&Object::new("needle").replicas(2));
    cn.wait_until_settled(1);
    let about_it = |host: &Host| {
        host.process().log().lines().filter(|line| line.contains("needle")).collect::<String>()
    };
    let trails = until(
        || cn.hosts.iter().map(about_it).collect::<Vec<_>>(),
        |trails| trails.iter().all(|it| it.contains(r#""pid":"needle""#)),
    );
    for step in [
        r#""lane":"synchronize""#,
        "replica_queued",
        r#""lane":"request""#,
        "setReplicationStatus",
        r#""lane":"verify""#,
    ] {
        assert!(trails.concat().contains(step), "{step}");
    }
}

#[test]
fn output_has_no_colour_off_a_terminal_and_completions_are_offered() {
    let cn = Federation::start("");
    assert!(
        !cn.cli(&["status"]).contains('\u{1b}')
            && cn.cli(&["completions", "bash"]).contains("--successor")
    );
}
