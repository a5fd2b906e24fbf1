//! What links and groups let a caller see and do, and how soon a removal holds.

use crate::support::*;

fn readable_by(pid: &str, reader: &str) -> Object {
    Object { readers: vec![reader.into()], ..Object::titled(pid, "kelp") }
}

/// The objects that each way of reading gives the caller.
fn seen_by(client: &Client, pids: &[&str]) -> [String; 4] {
    let sorted = |mut pids: Vec<String>| {
        pids.sort();
        pids.join(" ")
    };
    let may_read = |pid: &&&str| client.get(&format!("/v2/object/{pid}")).status == 200;
    [
        sorted(pids.iter().filter(may_read).map(|pid| pid.to_string()).collect()),
        sorted(client.get("/v2/object").ok().all("identifier")),
        sorted(client.get("/v2/search/solr/q=*:*").ok().all("identifier")),
        sorted(client.get("/v2/log?event=create").ok().all("identifier")),
    ]
}

#[test]
fn groups_links_and_verification_count_everywhere_and_a_removal_holds_at_once_on_every_host() {
    let cn = Federation::of_three("");
    let node = cn.node("A", &[]);
    let [boss, admin] = ["boss", "admin"].map(|name| cn.caller(name));
    let lab = group_subject("lab");
    boss.create_group("lab", &["CN=old"]).ok();
    admin.register("CN=old").ok();
    admin.about("PUT", "verification", "CN=old").ok();
    for object in [
        readable_by("by_rule", &lab),
        Object { owner: lab.clone(), ..readable_by("group_owns", "CN=other") },
        Object { owner: "CN=old".into(), ..readable_by("old_owns", "CN=other") },
        readable_by("verified", "verifiedUser"),
    ] {
        node.publish(&object);
    }
    cn.hosts.iter().for_each(|host| host.wait_until_indexed(4));

    let pids = ["by_rule", "group_owns", "old_owns", "verified"];
    // The same connections are used throughout, so that nothing which they remember can go unnoticed.
    let identity = cn.pki.issue("jo");
    let jo = [0, 1, 2].map(|host| cn.hosts[host].client(Some(&identity)));
    let assert_sees = |expected: &str| {
        for client in jo.iter().rev() {
            assert_eq!(seen_by(client, &pids), [expected; 4]);
        }
    };
    assert_sees("");
    admin.link("CN=jo", "CN=old").ok();
    assert_sees("by_rule group_owns old_owns verified");
    jo[1].get("/v2/isAuthorized/group_owns?action=changePermission").ok();
    boss.update_group("lab", &[]).ok();
    assert_sees("old_owns verified");
    jo[2].about("DELETE", "map", "CN=old").ok();
    assert_sees("");
    cn.assert_hosts_agree();
}

#[test]
fn an_open_event_stream_follows_the_callers_memberships() {
    let cn = Federation::start("");
    let node = cn.node("A", &[]);
    let boss = cn.caller("boss");
    boss.create_group("lab", &[]).ok();
    let mut stream = cn.caller("jo").events("/v2/events?event=create");
    let mut next_after_publishing = |pid: &str| {
        node.publish(&readable_by(pid, &group_subject("lab")));
        cn.wait_for_record(pid);
        let marker = format!("public_{pid}");
        node.publish(&Object::new(&marker));
        let seen = stream.by_ref().map(|event| text(&event["identifier"]).to_owned());
        seen.take_while(|pid| *pid != marker).collect::<Vec<_>>()
    };
    assert!(next_after_publishing("before").is_empty());
    boss.update_group("lab", &["CN=jo"]).ok();
    assert_eq!(next_after_publishing("during"), ["during"]);
    boss.update_group("lab", &[]).ok();
    assert!(next_after_publishing("after").is_empty());
}

#[test]
fn a_reservation_holds_for_the_holders_present_links_and_groups() {
    let cn = Federation::start("");
    let node = cn.node("A", &[]);
    let [jo, boss, admin] = ["jo", "boss", "admin"].map(|name| cn.caller(name));
    let lab = group_subject("lab");
    boss.create_group("lab", &["CN=jo"]).ok();
    for pid in ["one", "two"] {
        jo.send("POST", "/v2/reserve", &Form::new().field("pid", pid)).ok();
    }
    jo.register("CN=jo").ok();
    admin.link("CN=jo", "CN=old").ok();
    let is_reserved_for =
        |it: &str| cn.public().get(&format!("/v2/reserve/two?subject={}", encode(it))).status;
    assert_eq!(["CN=old", &lab, "CN=boss"].map(is_reserved_for), [200, 200, 401]);
    node.publish(&Object { owner: lab.clone(), ..Object::new("one") });
    cn.wait_for_record("one");

    boss.update_group("lab", &[]).ok();
    assert_eq!(is_reserved_for(&lab), 401);
    node.publish(&Object { owner: lab, ..Object::new("two") });
    let refused = until(|| cn.problems("conflict"), |problems| problems.len() == 1);
    assert_eq!(refused[0]["pid"], "two");
}

#[test]
fn no_stored_link_or_group_makes_anyone_an_admin_or_a_node() {
    let cn = Federation::start("admin.subjects = ['CN=admin', 'CN=operators']");
    let [jo, admin] = ["jo", "admin"].map(|name| cn.caller(name));
    // These are made while no node has their subjects.
    jo.register("CN=jo").ok();
    admin.link("CN=jo", "CN=admin").ok();
    admin.link("CN=jo", "CN=urn:node:A").ok();
    for subject in ["CN=operators", "CN=urn:node:B"] {
        admin.send_group("POST", group_document(subject, &["CN=jo"], "")).ok();
    }
    let [a, b] = ["A", "B"].map(|name| cn.candidate(name, &[]));
    let update_of =
        |node: &Node| Form::new().file("node", node.client(None).get("/v2/node").text());
    assert_eq!(jo.send("PUT", "/v2/node/urn:node:A", &update_of(&a)).error(), "401 NotAuthorized");
    assert_eq!(jo.get("/v2/node/urn:node:B").error(), "404 NotFound");

    for node in [&a, &b] {
        cn.approve(node);
        node.publish(&Object::new(&node.name).private());
        cn.wait_for_record(&node.name);
        let refusals = [
            jo.get(&format!("/v2/meta/{}", node.name)),
            jo.send("POST", "/v2/synchronize", &Form::new().field("pid", &node.name)),
            jo.send("PUT", &format!("/v2/node/urn:node:{}", node.name), &update_of(node)),
            jo.send("DELETE", &format!("/v2/object/{}", node.name), &Form::new()),
            jo.about("PUT", "verification", "CN=jo"),
        ];
        assert_eq!(refusals.map(|it| it.status), [401; 5]);
    }
    // In the other direction the link still counts, since that makes nobody a node.
    assert!(a.at_cn().get("/v2/diag/subject").all("subject").contains(&"CN=jo".to_owned()));
    // Metacat would take a caller for the node if this document named the node.
    let info = cn.public().account("CN=jo").ok();
    assert!(!info.text().contains("urn:node:"), "{info:?}");
    assert_eq!(info.first("equivalentIdentity"), "CN=admin");
}
