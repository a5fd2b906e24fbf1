//! Taking over from another Coordinating Node.

use crate::support::*;

/// A new Coordinating Node that the old one takes for one of its own hosts.
fn successor_of(old: &Federation, config: &str) -> Federation {
    let mut new = Federation::prepare(1, config);
    old.pki.issue("urn:node:CN").write(&new.hosts[0].dir.join("cn"));
    std::fs::write(new.hosts[0].dir.join("ca.crt"), &old.ca).unwrap();
    new.hosts[0].ca = old.ca.clone();
    new.hosts[0].configure(&format!("node.base_url = '{}'", old.url()));
    new.started()
}

/// `D1CN_IMPORT_OBJECTS=50000` is the run at full size.
#[test]
fn an_import_killed_halfway_goes_on_and_yields_identical_records() {
    let objects: u64 =
        std::env::var("D1CN_IMPORT_OBJECTS").map_or(2400, |count| count.parse().unwrap());
    let old = Federation::start(
        "replication.default_replicas = 0\naudit.paused = true\nindex.paused = true",
    );
    let a = old.node("A", &["--generate", &objects.to_string()]);
    let _b = old.node("B", &[]);
    a.publish(
        &Object::metadata("closed/é")
            .private()
            .replicas(1)
            .with("seriesId", "s")
            .with("serialVersion", "40"),
    );
    old.wait_until_settled(objects + 1);

    // An audit would move the dates on which our own documents were verified.
    let mut new = successor_of(&old, "audit.paused = true\nindex.paused = true");
    let url = old.url();
    let words = ["import", &url, "--rate", "100000"];
    let first_try = Process::start(&mut new.command(&words), &new.dir.path().join("import.log"));
    until(|| new.objects(), |imported| *imported > objects / 2);
    drop(first_try);
    new.hosts[0].restart();
    assert!(new.objects() < objects);
    let report = new.cli_json(&words);
    assert!(
        report["resumed"] == true
            && number(&report["unchanged"]) < 1000
            && report["resuming_would"]["by_default_policy"] == objects,
        "{report}"
    );

    let admin = old.pki.issue("admin");
    let theirs = old.client(Some(&admin));
    let ours = new.client(Some(&admin));
    for pid in (0..objects).map(|n| format!("A.{n}")).chain(["closed%2F%C3%A9".into()]) {
        for path in [format!("/v2/meta/{pid}"), format!("/v2/object/{pid}")] {
            let ours = ours.get(&path);
            let theirs = theirs.get(&path);
            assert_eq!((ours.status, ours.text()), (theirs.status, theirs.text()));
        }
    }
    assert_eq!(ours.get("/v2/formats").body, theirs.get("/v2/formats").body);
    assert_eq!(new.cli_json(&["check"])["faults"], json!([]));
}

#[test]
fn a_repeat_picks_up_replica_changes_and_no_node_is_called_until_it_is_resumed() {
    let mut old = Federation::start("replication.default_replicas = 0");
    let a = old.node("A", &["--generate", "4"]);
    let b = old.node("B", &["--faults", r#"{"stall_replicas": true}"#]);
    a.publish(&Object::new("p").replicas(1));
    until(
        || old.status(),
        |status| {
            status["objects"]["total"] == 5
                && status["audit"]["never_verified"] == 0
                && status["backlog"]["deadline"] == 1
        },
    );
    let new = successor_of(&old, "");
    let url = old.url();
    let words = new.cli(&["import", &url]);
    assert!(
        words.contains("5 added")
            && words.contains("5 new copies")
            && words.contains("4 for objects without a policy"),
        "{words}"
    );

    b.faults(json!({}));
    old.wait_until_settled(5);
    let repeat = new.cli_json(&["import", &url]);
    assert_eq!(["updated", "unchanged"].map(|it| number(&repeat[it])), [1, 4]);
    assert_eq!(new.copies("p"), "A:completed B:completed");

    old.hosts[0].kill();
    let calls = a.calls("").len();
    assert!(
        new.cli_error(&["import", &url]).contains("cannot connect") && a.calls("").len() == calls
    );
    new.cli(&["set", "replication.default_replicas", "0"]);
    assert!(new.cli(&["node", "resume", "--all"]).contains("2 nodes"));
    until(
        || new.status(),
        |status| status["audit"]["never_verified"] == 0 && status["objects"]["safe"] == 5,
    );
}

#[test]
fn an_object_that_always_times_out_at_the_source_is_named_and_costs_no_other() {
    let old = Federation::start("replication.default_replicas = 0");
    let _a = old.node("A", &["--generate", "12"]);
    old.wait_until_settled(12);
    let source = old.caller("admin");
    let gateway = Stub::start(move |head| match head.split(' ').nth(1).unwrap() {
        "/v2/meta/A.7" | "/v2/object/A.3" => (504, Vec::new()),
        path => Some(source.get(path)).map(|reply| (reply.status, reply.body)).unwrap(),
    });
    let new = Federation::start("");
    let output = new.try_cli(&["import", &gateway.url]);
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stdout).contains("A.7: HTTP 504"),
        "{output:?}"
    );
    assert_eq!((new.objects(), new.copies("A.3")), (11, "A:completed".into()));
}
