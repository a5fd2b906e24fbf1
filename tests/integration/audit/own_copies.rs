//! The Coordinating Node's own copies of documents, when its disk rots.

use crate::support::*;

/// A document of several chunks on node A. Random bytes do not compress, so they stand in the state file as they are.
fn with_document(cn: &Federation) -> (Node, Vec<u8>) {
    let a = cn.node("A", &[]);
    let mut bytes = vec![0; 600_000];
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    a.publish(&Object { bytes: bytes.clone(), ..Object::metadata("p") });
    cn.wait_for_record("p");
    (a, bytes)
}

fn rot(host: &mut Host, bytes: &[u8]) {
    until(|| host.client(None).get("/v2/object/p").status, |status| *status == 200);
    host.stop();
    host.damage("state", &bytes[1000..1064]);
}

#[test]
fn on_one_host_the_scrub_finds_a_rotten_document_and_it_is_fetched_again() {
    let mut cn = Federation::start("index.paused = true");
    let (_a, bytes) = with_document(&cn);
    rot(&mut cn.hosts[0], &bytes);
    cn.hosts[0].start();
    until(|| cn.problem_text("store_damaged"), |text| text.contains("mends itself"));
    assert_eq!(cn.public().get("/v2/object/p").status, 503);
    until(
        || cn.try_report("/api/object?pid=p")["history"].to_string(),
        |history| history.contains("replica_invalidated"),
    );
    cn.wait_for_holders("p", "A CN");
    assert!(
        cn.public().get("/v2/object/p").body == bytes
            && cn.cli_json(&["check"])["faults"] == json!([])
    );
}

#[test]
fn an_offline_backup_leaves_a_rotten_document_out_and_it_is_fetched_after_the_restore() {
    let mut cn = Federation::start("");
    let (_a, bytes) = with_document(&cn);
    rot(&mut cn.hosts[0], &bytes);
    let file = cn.dir.path().join("backup");
    assert!(
        cn.cli(&["backup", "--offline", file.to_str().unwrap()]).contains("1 damaged document")
    );
    cn.hosts[0].wipe();
    cn.cli(&["restore", file.to_str().unwrap()]);
    cn.hosts[0].restart();
    let download =
        || cn.public().try_send("GET", "/v2/object/p", &[]).is_ok_and(|it| it.body == bytes);
    until_equal(download, true);
}

#[test]
fn in_a_cluster_it_comes_from_another_host_even_if_its_node_is_gone() {
    let mut cn = Federation::of_three("");
    let (mut a, bytes) = with_document(&cn);
    a.switch_off();
    let former_id = cn.id_of(2);
    rot(&mut cn.hosts[2], &bytes);
    cn.hosts[2].start();
    cn.wait_for_refill(2, &former_id);
    assert!(!cn.explain("p")["history"].to_string().contains("replica_invalidated"));
    assert!(cn.hosts.iter().all(|host| host.client(None).get("/v2/object/p").body == bytes));
    cn.assert_hosts_agree();
}
