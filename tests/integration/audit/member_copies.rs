//! Finding bad copies, and replacing them.

use crate::support::*;

#[test]
fn a_flipped_byte_is_found_and_the_copy_replaced() {
    let (cn, [a, b, c]) = replicated(OFTEN);
    b.corrupt("p");
    ends_on(&cn, &[&a, &c]);
    assert!(
        b.calls("delete").is_empty()
            && cn.copy("p", "B")["last_attempt"].as_str()
                > cn.copy("p", "B")["last_success"].as_str()
    );
}

#[test]
fn with_no_other_node_a_bad_replica_is_replaced_in_place_but_never_the_last_copy() {
    let (cn, [a, b, _c]) = replicated("");
    cn.cli(&["node", "pause", "C"]);
    b.corrupt("p");
    b.at_cn().send("POST", "/v2/replicaRequests", &Form::new().field("pid", "p")).ok();
    until_equal(|| b.calls("replicate").len(), 2);
    ends_on(&cn, &[&a, &b]);

    [&a, &b].into_iter().for_each(|node| node.corrupt("p"));
    cn.cli(&["object", "audit", "p"]);
    until(|| cn.problems("copies_disagree_with_record"), |problems| problems.len() == 1);
    b.wait_for_pings(3);
    assert_eq!(
        (b.calls("delete").len(), a.calls("delete").len(), cn.public().get("/v2/resolve/p").status),
        (1, 0, 404)
    );
    assert!(
        cn.status()["objects"]["lost"] == 1 && cn.try_cli(&["status"]).status.code() == Some(2)
    );
}

#[test]
fn a_nodes_own_object_under_the_same_identifier_is_never_deleted_or_given_our_record() {
    let cn = Federation::start("");
    let [a, b] = cn.nodes(["A", "B"]);
    cn.harvest("B", &[]);
    b.put(&Object { bytes: "mine".into(), ..Object::new("p") });
    let object = Object::new("p").replicas(1);
    a.publish(&object);
    until(|| cn.copy("p", "B"), |copy| text(&copy["detail"]).contains("an object of its own"));
    a.publish(&object.again().private());
    until_equal(|| cn.public().get("/v2/meta/p").status, 401);
    until(|| cn.node_report("B"), |node| node["backlog"]["notify"].is_null());
    assert!(b.calls("delete").is_empty() && b.calls("systemMetadataChanged").is_empty());
    assert_eq!(b.meta("p").first("size"), "4");
}

#[test]
fn an_object_of_many_gigabytes_is_checked_like_any_other() {
    let cn = Federation::start("audit.bytes_per_second = '100GiB'");
    let a = cn.node("A", &[]);
    let object = Object::new("p");
    let size = format!("<size>{}<", object.bytes.len());
    a.put(&object);
    a.corrupt("p");
    a.faults(json!({ "records": { "p": object.xml("A").replace(&size, "<size>5000000000<") } }));
    a.synchronize("p").ok();
    until_equal(|| cn.problems("no_good_copy").len(), 1);
    assert_eq!(cn.meta("p").first("size"), "5000000000");
    assert!(cn.copy("p", "A")["last_success"].is_null());
}

#[test]
fn on_metacat_a_lost_replica_is_made_again_and_a_bad_one_is_not_deleted() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let b = cn.node("B", &["--habits", "metacat"]);
    a.publish(&Object::new("p").replicas(1));
    cn.wait_until_settled(1);
    b.forget("p");
    cn.cli(&["object", "audit", "p"]);
    until_equal(|| b.calls("replicate").len(), 2);
    ends_on(&cn, &[&a, &b]);
    b.corrupt("p");
    cn.cli(&["object", "audit", "p"]);
    until(|| cn.copy("p", "B"), |copy| text(&copy["detail"]).contains("takes no new copy"));
    assert!(b.calls("delete").is_empty());
}
