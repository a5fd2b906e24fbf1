//! Ordering, authorizing and verifying copies.

use crate::support::*;

const STALLING: [&str; 2] = ["--faults", r#"{"stall_replicas": true}"#];

fn reason_against(cn: &Federation, pid: &str, name: &str) -> String {
    let explanation = cn.explain(pid);
    let verdict =
        items(&explanation["other_nodes"]).iter().find(|it| short(text(&it["node"])) == name);
    verdict.map_or(String::new(), |it| text(&it["reason"]).to_owned())
}

fn report(node: &Node, about: &str, status: &str) -> String {
    node.at_cn()
        .send(
            "PUT",
            "/v2/replicaNotifications/p",
            &Form::new().field("nodeRef", format!("urn:node:{about}")).field("status", status),
        )
        .error()
}

#[test]
fn each_object_gets_what_its_own_or_the_default_policy_asks() {
    let cn = Federation::start("replication.default_max_size = 100");
    let [a, _b, _c, d] = cn.nodes(["A", "B", "C", "D"]);
    let with_policy = |pid, policy: &str| Object { policy: policy.into(), ..Object::new(pid) };
    a.publish(&with_policy("default", ""));
    a.publish(&Object { bytes: vec![0; 101], ..with_policy("large", "") });
    a.publish(&with_policy("unstated", "<replicationPolicy/>"));
    a.publish(&Object::new("forbidden"));
    a.publish(&Object::new("choosy").policy(1, "BD", "B"));
    cn.wait_until_settled(5);
    let holders =
        ["default", "large", "unstated", "forbidden"].map(|pid| cn.resolve_in_order(pid).len());
    assert_eq!((holders, cn.resolve("choosy")), ([3, 1, 4, 1], "A D".into()));
    assert_eq!(std::fs::read(d.file_of("choosy")).unwrap(), Object::new("choosy").bytes);
    until_equal(|| a.meta("choosy").all("replicationStatus"), ["completed", "completed"]);
}

/// B takes the first object and must be passed over for the second, for the reason given.
fn node_policy_holds(flags: &[&str], unwelcome: Object, reason: &str) {
    let cn = Federation::start("");
    let ([a, x], b) = (cn.nodes(["A", "X"]), cn.node("B", flags));
    a.publish(&Object::new("welcome").policy(1, "B", "X"));
    cn.wait_for_holders("welcome", "A B");
    let (source, other) = if unwelcome.authority.is_some() { (&x, "A") } else { (&a, "X") };
    source.publish(&unwelcome.policy(1, "B", other));
    until(|| cn.cli(&["problems"]), |problems| problems.contains("no node can take"));
    assert!(
        reason_against(&cn, "p", "B").contains(reason)
            && b.calls_about("replicate", "p").is_empty()
    );
}

#[test]
fn max_object_size_holds() {
    node_policy_holds(
        &["--max-object-size", "50"],
        Object { bytes: vec![0; 51], ..Object::new("p") },
        "maxObjectSize",
    );
}

#[test]
fn allowed_object_format_holds() {
    node_policy_holds(
        &["--allow-format", "text/csv"],
        Object::metadata("p"),
        "allowedObjectFormat",
    );
}

#[test]
fn allowed_node_holds() {
    node_policy_holds(&["--allow-node", "urn:node:A"], Object::new("p").from("X"), "allowedNode");
}

#[test]
fn space_allocated_holds() {
    node_policy_holds(&["--space-allocated", "30"], Object::new("p"), "spaceAllocated");
}

#[test]
fn copies_under_way_count_against_space() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &[]);
    let b = cn.node("B", &[&["--space-allocated", "350"][..], &STALLING].concat());
    (0..20).for_each(|n| {
        a.put(&Object { bytes: vec![n; 100], ..Object::new(&format!("p{n}")).replicas(1) })
    });
    cn.approve(&a);
    until_equal(
        || (cn.status()["objects"]["stranded"].clone(), b.calls("replicate").len()),
        (json!(17), 3),
    );
}

#[test]
fn an_object_without_a_target_costs_nothing_until_a_node_or_its_policy_changes() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let mut b = cn.node("B", &["--no-replicate"]);
    let object = Object::new("p").replicas(1);
    a.publish(&object);
    until(
        || cn.status(),
        |status| status["objects"]["stranded"] == 1 && status["audit"]["never_verified"] == 0,
    );
    assert!(
        reason_against(&cn, "p", "B").contains("replicate=\"false\"")
            && cn.try_cli(&["status"]).status.code() == Some(2)
    );
    a.wait_for_pings(1);
    let index = cn.report("/api/cluster")["applied"].clone();
    a.wait_for_pings(4);
    assert_eq!(cn.report("/api/cluster")["applied"], index);

    let _c = cn.node("C", &[]);
    cn.wait_for_holders("p", "A C");
    a.publish(&object.again().replicas(2));
    until_equal(|| cn.status()["objects"]["short"].clone(), 1);
    let willing = node_document(
        "B",
        &format!("https://127.0.0.1:{}/mn", b.port),
        "<services><service name='MNReplication' version='v1'/></services>",
    );
    b.at_cn()
        .send(
            "PUT",
            "/v2/node/urn:node:B",
            &Form::new().file("node", willing.replace("replicate='false'", "replicate='true'")),
        )
        .ok();
    until(|| b.calls("replicate"), |calls| !calls.is_empty());
    b.switch_off();
}

#[test]
fn a_refusal_a_reported_failure_and_a_corrupt_copy_each_lead_to_another_target() {
    let cn = Federation::start("replication.retry_after = '1h'");
    let [a, b, c, d, _e] = cn.nodes(["A", "B", "C", "D", "E"]);
    b.faults(json!({ "refuse_replicas": true }));
    c.faults(json!({ "stall_replicas": true }));
    d.faults(json!({ "corrupt_replicas": true }));
    a.publish(&Object::new("p").policy(1, "BCD", ""));
    until_equal(|| c.calls("replicate").len(), 1);
    assert_eq!(report(&c, "C", "failed"), "200");
    cn.wait_for_holders("p", "A E");
    assert_eq!(cn.copies("p"), "A:completed B:failed C:failed D:invalidated E:completed");
    assert_eq!(a.calls("get").len(), 1, "the source was read before it was used again");
}

#[test]
fn a_silent_target_is_replaced_at_its_deadline_and_may_still_deliver() {
    let cn = Federation::start("replication = { request_timeout = '1s', retry_after = '1h' }");
    let ([a, _c], b) = (cn.nodes(["A", "C"]), cn.node("B", &STALLING));
    a.publish(&Object::new("p").policy(1, "B", ""));
    cn.wait_for_holders("p", "A C");
    assert_eq!(cn.copy("p", "B")["detail"], "the request expired");
    assert!(!b.calls("getChecksum").is_empty(), "the target is asked before it is given up");
    b.faults(json!({}));
    cn.wait_for_holders("p", "A B C");
}

#[test]
fn only_an_awaited_node_is_authorized_and_only_it_may_report() {
    let cn = Federation::start("");
    let ([a, c], b) = (cn.nodes(["A", "C"]), cn.node("B", &STALLING));
    a.publish(&Object::new("p").policy(1, "B", ""));
    until_equal(|| b.calls("replicate").len(), 1);
    let authorized = |subject: &str| {
        cn.public()
            .get(&format!("/v1/replicaAuthorizations/p?targetNodeSubject={}", encode(subject)))
            .error()
    };
    assert_eq!(
        ["cn=urn:node:B", "CN=urn:node:C", "public"].map(authorized),
        ["200", "403 NotAuthorized", "403 NotAuthorized"]
    );
    assert_eq!(
        [report(&c, "B", "completed"), report(&c, "C", "completed")],
        ["401 NotAuthorized", "400 InvalidRequest"]
    );

    assert_eq!(report(&b, "B", "completed"), "200");
    until(|| b.calls("getChecksum"), |calls| calls.len() >= 2);
    assert_eq!((cn.copies("p"), cn.resolve("p")), ("A:completed B:completed".into(), "A".into()));
    assert_eq!(authorized("CN=urn:node:B"), "403 NotAuthorized");
    b.put(&Object::new("p").from("A"));
    cn.wait_for_holders("p", "A B");
    assert_eq!(report(&b, "B", "completed"), "200");
}

#[test]
fn copies_under_way_are_capped_for_each_target_and_each_source() {
    let cn = Federation::start(
        "replication = { max_per_target = 3, max_per_source = 5, default_replicas = 1 }",
    );
    let targets = ["B", "C", "D"].map(|name| cn.node(name, &STALLING));
    let a = cn.node("A", &["--generate", "30", "--no-replicate"]);
    let asked = || targets.each_ref().map(|node| node.calls("replicate").len());
    until(
        || (asked(), cn.status()),
        |(asked, status)| {
            asked.iter().sum::<usize>() >= 5
                && !asked.contains(&0)
                && status["objects"]["total"] == 30
        },
    );
    a.wait_for_pings(1);
    // One more than the cap if the last target came when the source was full.
    assert!(
        asked().iter().sum::<usize>() == 5
            || (asked().iter().sum::<usize>() == 6 && asked().contains(&1)),
        "{:?}",
        asked()
    );

    let x = cn.node("X", &["--generate", "30", "--no-replicate"]);
    until_equal(asked, [3, 3, 3]);
    [&a, &x].into_iter().for_each(|node| node.wait_for_pings(1));
    assert_eq!(asked(), [3, 3, 3]);
    targets.iter().for_each(|node| node.faults(json!({})));
    cn.wait_until_settled(60);
}

#[test]
fn a_target_that_stalls_with_all_of_a_sources_share_does_not_keep_it_from_another() {
    let cn = Federation::start("replication.max_per_source = 2");
    let ([a, _h], stalling) = (cn.nodes(["A", "H"]), cn.node("F", &STALLING));
    ["p", "q"].into_iter().for_each(|pid| a.publish(&Object::new(pid).policy(1, "F", "")));
    until_equal(|| stalling.calls("replicate").len(), 2);
    a.publish(&Object::new("r").policy(1, "H", ""));
    cn.wait_for_holders("r", "A H");
}

#[test]
fn a_private_object_is_copied_between_nodes_with_metacats_habits_at_the_first_try() {
    let cn = Federation::start("");
    let [b, c, a] = ["B", "C", "A"].map(|name| cn.node(name, &["--habits", "metacat"]));
    a.publish(&Object::new("a+b").private().replicas(2).with("serialVersion", "9"));
    cn.wait_for_holders("a+b", "A B C");
    assert_eq!([b, c].map(|node| node.calls("replicate").len()), [1, 1]);
}

#[test]
fn a_node_that_cannot_compute_the_algorithm_has_its_copy_downloaded() {
    let cn = Federation::start("");
    let flags = |habits| ["--faults", r#"{"basic_algorithms": true}"#, "--habits", habits];
    let a = cn.node("A", &[]);
    let targets = [cn.node("B", &flags("plain")), cn.node("C", &flags("metacat"))];
    a.publish(&Object::new("p").replicas(2));
    cn.wait_for_holders("p", "A B C");
    assert_eq!(targets.map(|node| node.calls("get").len()), [1, 1]);
}

#[test]
fn our_own_document_is_the_source_of_last_resort() {
    let cn = Federation::start("");
    let mut a = cn.node("A", &[]);
    a.publish(&Object::metadata("p").private().replicas(1));
    cn.wait_for_record("p");
    a.switch_off();
    until(|| cn.node_report("A"), |node| node["health"] == "down");
    let metacat = cn.node("M", &["--habits", "metacat"]);
    assert!(reason_against(&cn, "p", "M").contains("that it can fetch from"));
    let b = cn.node("B", &[]);
    cn.wait_for_holders("p", "A B CN");
    assert!(metacat.calls("replicate").is_empty());
    assert_eq!(b.calls("replicate")[0]["detail"], "urn:node:CN");
    assert_eq!(b.at_cn().get("/v2/replica/p").error(), "401 NotAuthorized");
}

/// `D1CN_KILL_OBJECTS=5000` is a longer run.
#[test]
fn a_harvest_and_replication_survives_kills_at_random_moments() {
    let objects: u64 =
        std::env::var("D1CN_KILL_OBJECTS").map_or(1200, |count| count.parse().unwrap());
    let mut cn = Federation::start("replication.request_timeout = '20s'\nindex.paused = true");
    let targets = cn.nodes(["B", "C", "D"]);
    let _a =
        cn.node("A", &["--generate", &objects.to_string(), "--faults", r#"{"page_cap": 400}"#]);
    let mut rng = fastrand::Rng::with_seed(2);
    let mut moment = 0;
    for _ in 0..8 {
        moment += rng.u64(..2 * objects / 8);
        let progress = |status: &Value| {
            number(&status["objects"]["total"]) + number(&status["objects"]["safe"])
        };
        let mut reached = 0;
        while reached < moment {
            reached = progress(&until(|| cn.status(), |status| progress(status) > reached));
        }
        cn.hosts[0].restart();
    }
    cn.wait_until_settled(objects);

    let mut copies = std::collections::BTreeMap::<String, u32>::new();
    for file in
        targets.iter().flat_map(|node| std::fs::read_dir(node.dir.join("replicas")).unwrap())
    {
        *copies.entry(file.unwrap().file_name().into_string().unwrap()).or_default() += 1;
    }
    assert_eq!(copies.len() as u64, objects);
    for (pid, count) in copies.iter().filter(|(_, count)| **count != 2) {
        let history = cn.explain(pid)["history"].to_string();
        assert!(
            *count > 2 && history.contains("the request expired"),
            "{pid} has {count} replicas: {history}"
        );
    }
    assert_eq!(cn.cli_json(&["check"])["faults"], json!([]));
}
