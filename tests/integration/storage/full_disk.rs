//! A host whose disk is nearly full.

use crate::support::*;

#[test]
fn a_disk_that_is_nearly_full_refuses_writes_serves_reads_and_recovers() {
    let mut cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    cn.hosts[0].configure("store.min_free = '900PiB'");
    cn.hosts[0].restart();
    let refusal = set_access(&cn.caller("owner"), "p", "public");
    assert!(
        refusal.status == 503
            && refusal.text().contains("disk is nearly full")
            && cn.try_cli(&["status"]).status.code() == Some(2)
    );
    assert_eq!(cn.meta("p").first("serialVersion"), "1");
    assert_eq!(cn.problems("disk_full").len(), 1);
    cn.hosts[0].configure("store.min_free = '1MiB'");
    cn.hosts[0].restart();
    set_access(&cn.caller("owner"), "p", "public").ok();
}

#[test]
fn no_audit_is_made_while_its_outcome_cannot_be_written() {
    let mut cn = Federation::start("audit.paused = true");
    let a = cn.node("A", &[]);
    a.publish(&Object::new("p"));
    cn.wait_for_record("p");
    cn.hosts[0].configure("store.min_free = '900PiB'\naudit.paused = false");
    cn.hosts[0].restart();
    a.wait_for_pings(3);
    assert_eq!(a.calls("getChecksum").len(), 0);
    cn.hosts[0].configure("store.min_free = '1MiB'");
    cn.hosts[0].restart();
    until_equal(|| cn.copy("p", "A")["last_success"].is_string(), true);
}
