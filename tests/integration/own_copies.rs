//! The Coordinating Node's own copies of documents, when its disk rots.

use crate::support::*;

/// A document of several chunks on node A. Random bytes do not compress, so they stand in the state file as they are.
fn with_document(cn: &Federation) -> (Node, Vec<u8>) {
    let (a, mut bytes) = (cn.node("A", &[]), vec![0; 600_000]);
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    a.publish(&Object { bytes: bytes.clone(), ..Object::metadata("p") });
    cn.wait_for_record("p");
    (a, bytes)
}

fn rot(host: &mut Host, bytes: &[u8]) {
    until(|| host.client(None).get("/v2/object/p").status, |status| *status == 200);
    assert!(host.process.take().unwrap().terminate().success());
    let file = host.dir.join("data/state.redb");
    let mut state = std::fs::read(&file).unwrap();
    let places: Vec<usize> = (0..state.len() - 64)
        .filter(|at| state[*at] == bytes[1000] && state[*at..at + 64] == bytes[1000..1064])
        .collect();
    places.into_iter().for_each(|at| state[at] ^= 1);
    std::fs::write(file, state).unwrap();
    host.restart();
}

#[test]
fn on_one_host_a_rotten_document_is_fetched_again() {
    let mut cn = Federation::start(OFTEN);
    let (_a, bytes) = with_document(&cn);
    rot(&mut cn.hosts[0], &bytes);
    until(
        || cn.explain("p")["history"].to_string(),
        |history| history.contains("replica_invalidated"),
    );
    cn.wait_for_holders("p", "A CN");
    assert!(
        cn.public().get("/v2/object/p").body == bytes
            && cn.cli_json(&["check"])["faults"] == json!([])
    );
}

#[test]
fn in_a_cluster_it_is_written_anew_from_another_host_even_if_its_node_is_gone() {
    let mut cn = Federation::of_three("");
    let (mut a, bytes) = with_document(&cn);
    a.switch_off();
    rot(&mut cn.hosts[2], &bytes);
    cn.wait_for_voters(3);
    cn.cli(&["object", "audit", "p"]);
    let history =
        until(|| cn.explain("p")["history"].to_string(), |it| it.contains("written anew"));
    assert!(!history.contains("replica_invalidated"));
    assert!(cn.hosts.iter().all(|host| host.client(None).get("/v2/object/p").body == bytes));
    cn.assert_hosts_agree();
}
