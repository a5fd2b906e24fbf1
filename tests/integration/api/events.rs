//! The log, watchers and webhooks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use aws_lc_rs::hmac;

use crate::support::*;

#[test]
fn the_log_is_filtered_paged_and_shows_only_what_the_caller_may_read() {
    let cn = Federation::start("");
    let [a, _b] = cn.nodes(["A", "B"]);
    a.publish(&Object::new("open.1").replicas(1));
    cn.wait_until_settled(1);
    let between = date(0);
    a.publish(&Object::new("closed.1").private());
    cn.wait_for_record("closed.1");
    let log = |client: &Client, query: &str| {
        let reply = client.get(query).ok();
        let entries = reply
            .all("identifier")
            .into_iter()
            .zip(reply.all("event"))
            .map(|(pid, event)| format!("{pid} {event}"));
        format!("{}: {}", reply.first("@total"), entries.collect::<Vec<_>>().join(", "))
    };
    let admin = cn.caller("admin");
    let owner = cn.caller("owner");
    assert_eq!(log(&cn.public(), "/v1/log"), "2: open.1 create, open.1 replicate");
    assert_eq!(
        log(&cn.public(), "/v2/log?start=1&count=2"),
        "5: open.1 replica_queued, open.1 replica_requested"
    );
    assert_eq!(log(&owner, "/v2/log?event=create"), "2: open.1 create, closed.1 create");
    assert_eq!(log(&owner, "/v2/log?idFilter=clo"), "1: closed.1 create");
    assert_eq!(
        log(&owner, &format!("/v1/log?pidFilter=&fromDate={between}")),
        "1: closed.1 create"
    );
    assert_eq!(log(&owner, &format!("/v2/log?event=create&toDate={between}")), "1: open.1 create");
    assert!(log(&admin, "/v2/log?event=node_changed").contains("urn:node:A node_changed"));
    assert_eq!(admin.get("/v1/log?event=node_changed").error(), "400 InvalidRequest");

    cn.cli(&["object", "replicate", "open.1"]);
    assert_eq!(
        [&admin, &owner].map(|it| log(it, "/v2/log?event=operator_action")),
        ["1: open.1 operator_action", "0: "]
    );
    cn.cli(&["set", "events.keep", "1s"]);
    until_equal(|| log(&admin, "/v2/log"), "0: ");
    let gap = cn.public().events("/v2/events?after=2&event=create").next().unwrap();
    assert!(
        gap["event"] == "events_expired" && text(&gap["detail"]).contains("from 3 to"),
        "{gap}"
    );
}

#[test]
fn a_watcher_gets_what_its_filters_ask_for() {
    let cn = Federation::start("");
    let [a, b] = cn.nodes(["A", "B"]);
    let filters = ["identifier=s", "rightsHolder=CN%3Dother", "node=urn:node:B", "event=update"];
    let streams = filters.map(|filter| cn.public().events(&format!("/v2/events?{filter}")));
    for (node, object) in [
        (&a, Object::new("first")),
        (&a, Object::new("in_series").with("seriesId", "s")),
        (&a, Object { owner: "CN=other".into(), ..Object::new("owned") }),
        (&b, Object::new("on_b")),
    ] {
        node.publish(&object);
        cn.wait_for_record(&object.pid);
    }
    a.publish(&Object::new("first").with("archived", "true"));
    let seen = streams.map(|mut stream| {
        stream
            .next()
            .map(|it| format!("{} {}", text(&it["identifier"]), text(&it["event"])))
            .unwrap()
    });
    assert_eq!(seen, ["in_series create", "owned create", "on_b create", "first update"]);
}

#[test]
fn a_watcher_that_moves_to_another_host_misses_nothing_and_sees_nothing_private() {
    let mut cn = Federation::of_three("");
    let a = cn.node("A", &[]);
    let leader = cn.leader();
    let publish = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|n| {
            a.publish(&if n % 2 == 0 {
                Object::new(&format!("open{n}"))
            } else {
                Object::new(&format!("closed{n}")).private()
            })
        });
    };
    let mut stream = cn.hosts[leader].client(None).events("/v2/events");
    publish(0..10);
    let mut seen: Vec<Value> = stream.by_ref().take(3).collect();
    cn.hosts[leader].kill();
    seen.extend(stream);
    publish(10..20);
    let resumed = cn
        .public()
        .with_header("Last-Event-ID", &seen.last().unwrap()["id"].to_string())
        .events("/v2/events");
    seen.extend(resumed.take(10 - seen.len()));
    let mut numbers: Vec<u32> = seen
        .iter()
        .map(|event| text(&event["identifier"]).strip_prefix("open").unwrap().parse().unwrap())
        .collect();
    numbers.sort();
    assert_eq!(numbers, (0..20).step_by(2).collect::<Vec<_>>());
}

#[test]
fn webhooks_get_events_signed_in_order_and_at_least_once_and_a_dead_one_holds_up_nothing() {
    let is_up = Arc::new(AtomicBool::new(false));
    let flaky = Stub::start({
        let is_up = is_up.clone();
        move |_| (if is_up.load(Relaxed) { 204 } else { 500 }, Vec::new())
    });
    let sound = Stub::start(|_| (200, Vec::new()));
    let hook = |name, stub: &Stub| {
        format!(
            "[[webhooks]]\nname = '{name}'\nurl = '{}/hook'\nsecret = 'key'\nevents = ['create']\n",
            stub.url
        )
    };
    let mut cn = Federation::start(&(hook("flaky", &flaky) + &hook("sound", &sound)));
    let _a = cn.node("A", &["--generate", "30"]);
    let ids = |stub: &Stub| {
        let mut ids: Vec<u64> = stub
            .requests()
            .iter()
            .map(|(_, body)| number(&serde_json::from_slice::<Value>(body).unwrap()["id"]))
            .collect();
        ids.dedup();
        ids
    };
    let all = until(|| ids(&sound), |ids| ids.len() == 30);
    assert!(
        all.is_sorted()
            && text(&until(|| cn.problems("webhook_failing"), |it| it.len() == 1)[0]["detail"])
                .contains("flaky")
    );
    for (head, body) in sound.requests() {
        let signature = hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"key"), &body));
        assert!(head.contains(&format!("X-D1cn-Signature: sha256={signature}")), "{head}");
    }
    cn.hosts[0].restart();
    is_up.store(true, Relaxed);
    until_equal(|| ids(&flaky), all);
}
