//! Telling holders that a record has changed.

use crate::support::*;

#[test]
fn a_holder_that_hangs_holds_up_no_write_and_hears_of_it_later() {
    let cn = Federation::start("members.timeout = '10m'");
    let holder = cn.node_with_registers(&["p"]);
    holder.faults(json!({ "hang": true }));
    for reader in ["CN=first", "CN=second"] {
        set_access(&cn.caller("owner"), "p", reader).ok();
    }
    holder.faults(json!({}));
    until_equal(|| holder.meta("p").all("subject"), ["CN=second"]);
}

#[test]
fn a_notice_that_metacat_accepts_and_drops_is_sent_again() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let b = cn.node("B", &["--habits", "metacat"]);
    a.publish(&Object::new("p").replicas(1));
    cn.wait_until_settled(1);
    b.faults(json!({ "forget_notices": true }));
    let notices = || b.calls("systemMetadataChanged").len();
    let before = notices();
    a.publish(&Object::new("p").replicas(1).private());
    until(notices, |now| *now > before + 1);
    assert_eq!(b.client(None).get("/v2/object/p").status, 200);
    b.faults(json!({}));
    until_equal(|| b.client(None).get("/v2/object/p").status, 401);
}

#[test]
fn a_former_authority_that_keeps_its_old_access_rules_is_on_show_until_it_follows() {
    let cn = Federation::start("");
    let a = cn.node("A", &["--habits", "metacat"]);
    let _b = cn.node("B", &[]);
    a.publish(&Object::new("p").replicas(1));
    cn.wait_until_settled(1);
    let moved =
        Object::new("p").replicas(1).private().from("B").with("originMemberNode", "urn:node:A");
    let form = Form::new().field("pid", "p").file("sysmeta", moved.xml("B"));
    cn.caller("admin").send("PUT", "/v2/meta", &form).ok();
    let problems = until(|| cn.problems("notice_failing"), |problems| problems.len() == 1);
    assert_eq!(problems[0]["node"], "urn:node:A");
    a.put(&moved);
    until(|| cn.problems("notice_failing"), Vec::is_empty);
}
