//! Writing, checking and restoring backups.

use std::path::Path;

use crate::support::*;

fn path_of(file: &Path) -> &str {
    file.to_str().unwrap()
}

#[test]
fn a_backup_taken_under_load_restores_elsewhere_serves_the_same_and_can_grow() {
    let source = Federation::start("replication.default_replicas = 0");
    let _a = source.node("A", &["--generate", "1500", "--property", "max_requests_per_second=400"]);
    until(|| source.objects(), |objects| *objects >= 200);
    let file = source.dir.path().join("backup");
    source.cli(&["backup", path_of(&file)]);
    source.cli(&["node", "pause", "A"]);

    let mut copy =
        Federation::prepare(3, "replication.default_replicas = 0\nharvest.paused = true");
    copy.hosts[1].cli(&["restore", path_of(&file)]);
    copy = copy.started();
    copy.wait_for_voters(3);
    let pids = copy.public().get("/v2/object?count=5000").all("identifier");
    assert!((200..1500).contains(&pids.len()));
    let old = source.public();
    let new = copy.public();
    for pid in pids.iter().step_by(7) {
        let without_dates = |client: &Client| {
            ["checksum", "serialVersion", "replicaMemberNode"]
                .map(|it| client.get(&format!("/v2/meta/{pid}")).all(it))
        };
        assert_eq!(without_dates(&new), without_dates(&old));
        assert!(
            new.get(&format!("/v2/object/{pid}")).body
                == old.get(&format!("/v2/object/{pid}")).body
        );
    }
    copy.cli(&["node", "pause", "A"]);
    copy.assert_hosts_agree();
}

#[test]
fn a_cut_or_damaged_backup_or_a_folder_with_data_is_refused_and_nothing_is_half_made() {
    let source = Federation::start("");
    let empty = Federation::prepare(1, "");
    let _a = source.node("A", &["--generate", "30"]);
    let file = source.dir.path().join("backup");
    until_equal(|| source.objects(), 30);
    assert!(source.cli(&["backup", path_of(&file)]).contains("30 records"));
    let whole = std::fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 4;
    for (bytes, expected) in [
        (&whole[..whole.len() - 3], "cut short or damaged"),
        (&flipped, "cut short or damaged"),
        (b"something else entirely", "not a d1cn backup"),
    ] {
        std::fs::write(&file, bytes).unwrap();
        assert!(
            empty.cli_error(&["restore", path_of(&file)]).contains(expected)
                && !empty.hosts[0].dir.join("data").exists()
        );
    }
    std::fs::write(&file, whole).unwrap();
    assert!(source.cli_error(&["restore", path_of(&file)]).contains("in use"));
    empty.cli(&["restore", path_of(&file)]);
    assert!(empty.cli_error(&["restore", path_of(&file)]).contains("already holds data"));
}

#[test]
fn a_restored_catalogue_is_compared_with_each_node_before_the_node_is_told_anything() {
    let mut cn = Federation::start("");
    let ([a, mut b], object, file) =
        (cn.nodes(["A", "B"]), Object::new("p").replicas(1), cn.dir.path().join("backup"));
    a.publish(&object);
    cn.wait_until_settled(1);
    b.switch_off();
    a.publish(&object.again().with("fileName", "middle"));
    until_equal(|| cn.meta("p").first("fileName"), "middle");
    cn.cli(&["backup", path_of(&file)]);

    cn.hosts[0].wipe();
    a.put(&object.again().with("fileName", "latest"));
    b.switch_on(&["--faults", r#"{"failing": ["listObjects"]}"#]);
    cn.cli(&["restore", path_of(&file)]);
    cn.hosts[0].restart();
    until(|| b.calls("listObjects").len(), |listings| *listings > 6);
    assert!(
        b.calls("systemMetadataChanged").is_empty()
            && cn.node_report("B")["backlog"]["notify"] == 1
            && cn.problems("node_unreconciled").iter().any(|it| it["node"] == "urn:node:B")
    );
    b.faults(json!({}));
    until_equal(|| b.client(None).get("/v2/meta/p").first("fileName"), "latest");
}

#[test]
fn a_stopped_hosts_backup_and_check_include_what_only_its_log_holds_and_change_no_file() {
    let mut cn = Federation::start("audit.paused = true");
    let _node = cn.node_with_registers(&["p"]);
    cn.cli(&["node", "pause", "R"]);
    assert!(cn.cli_error(&["check", "--offline"]).contains("in use"));
    cn.hosts[0].stop();
    let checkpoint = std::fs::read(cn.data().join("state.redb")).unwrap();
    cn.hosts[0].restart();
    set_access(&cn.caller("owner"), "p", "CN=last").ok();
    cn.hosts[0].kill();
    std::fs::write(cn.data().join("state.redb"), checkpoint).unwrap();

    let files = cn.copy_files();
    let file = cn.dir.path().join("backup");
    let checked = cn.cli_json(&["check", "--offline"]);
    cn.cli(&["backup", "--offline", path_of(&file)]);
    assert!(cn.copy_files() == files);
    let mut check = d1cn();
    check.current_dir(cn.dir.path()).args(["check", "--json", "--backup", "backup"]);
    assert_eq!(serde_json::from_str::<Value>(&succeeds(&mut check)).unwrap(), checked);

    cn.hosts[0].wipe();
    assert!(cn.cli_error(&["check", "--offline"]).contains("holds no d1cn data"));
    cn.cli(&["restore", path_of(&file)]);
    cn.hosts[0].restart();
    assert_eq!(cn.meta("p").all("subject"), ["CN=last"]);
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[100] ^= 1;
    std::fs::write(&file, bytes).unwrap();
    assert_eq!(check.output().unwrap().status.code(), Some(2));
}
