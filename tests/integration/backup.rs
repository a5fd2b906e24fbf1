//! Backups, and data written by earlier releases.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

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
    let (old, new) = (source.public(), copy.public());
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
    let (source, empty) = (Federation::start(""), Federation::prepare(1, ""));
    let (_a, file) = (source.node("A", &["--generate", "30"]), source.dir.path().join("backup"));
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

const FILES: [&str; 3] = ["FORMAT", "state.redb", "log.redb"];
const ASLEEP: &str = "harvest.paused = true\nreplication.paused = true\naudit.paused = true\nevents.keep = '99years'";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// What a fixture must go on serving.
fn served(cn: &Federation) -> BTreeMap<String, String> {
    let admin = cn.caller("admin");
    let pids = admin.get("/v2/object").all("identifier");
    let paths = pids
        .iter()
        .flat_map(|pid| ["meta", "object"].map(|it| format!("/v2/{it}/{}", encode(pid))));
    let paths =
        paths.chain(["/v2/meta/series", "/v1/log", "/v2/node/urn:node:A"].map(String::from));
    let facts = |path: String| {
        let reply = admin.get(&path);
        (
            path.clone(),
            if path.contains("/node/") {
                reply.first("baseURL")
            } else {
                format!("{} {}", reply.status, reply.text())
            },
        )
    };
    paths
        .map(facts)
        .chain([("refused".into(), cn.problems("bad_document").len().to_string())])
        .collect()
}

/// A release that raises the format version adds its fixture with `D1CN_WRITE_FIXTURE=1 cargo test every_format`.
#[test]
fn every_format_versions_data_folder_and_backup_open_whole() {
    if std::env::var_os("D1CN_WRITE_FIXTURE").is_some() {
        write_fixture();
    }
    let versions: Vec<PathBuf> = std::fs::read_dir(fixtures())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|it| it.join("backup").exists())
        .collect();
    for (fixture, from_backup) in
        versions.iter().flat_map(|fixture| [(fixture, false), (fixture, true)])
    {
        let cn = Federation::prepare(1, ASLEEP);
        let data = cn.hosts[0].dir.join("data");
        if from_backup {
            cn.cli(&["restore", path_of(&fixture.join("backup"))]);
        } else {
            std::fs::create_dir(&data).unwrap();
            let unpack = |name| {
                zstd::decode_all(&std::fs::read(fixture.join(format!("{name}.zst"))).unwrap()[..])
                    .unwrap()
            };
            FILES.iter().for_each(|name| std::fs::write(data.join(name), unpack(name)).unwrap());
        }
        let (cn, expected) = (cn.started(), std::fs::read(fixture.join("served.json")).unwrap());
        assert_eq!(served(&cn), serde_json::from_slice(&expected).unwrap());
        assert_eq!(cn.cli_json(&["check"])["faults"], json!([]));
        let current = std::fs::read_to_string(data.join("FORMAT")).unwrap();
        assert!(
            versions.contains(&fixtures().join(format!("format-{}", current.trim()))),
            "this version has no fixture"
        );
    }
}

/// A little of everything that is stored, with a log that has yet to be trimmed.
fn write_fixture() {
    let mut cn = Federation::start("replication.retry_after = '1h'");
    let ([a, b], c) =
        (cn.nodes(["A", "B"]), cn.node("C", &["--faults", r#"{"refuse_replicas": true}"#]));
    a.put(&Object::metadata("refused"));
    a.corrupt("refused");
    a.synchronize("refused").ok();
    a.publish(
        &Object::metadata("doi:10.5072/é").private().policy(1, "C", "").with("seriesId", "series"),
    );
    ["rotten", "deleted"]
        .into_iter()
        .for_each(|pid| a.publish(&Object::new(pid).policy(1, "B", "")));
    until(|| cn.status(), |it| it["objects"]["safe"] == 3 && it["problems"]["bad_document"] == 1);
    cn.caller("admin").send("DELETE", "/v2/object/deleted", &Form::new()).ok();
    cn.caller("owner").send("POST", "/v2/reserve", &Form::new().field("pid", "reserved")).ok();
    cn.cli(&["set", "replication.paused", "true"]);
    b.corrupt("rotten");
    cn.cli(&["object", "audit", "rotten"]);
    until(|| cn.copies("rotten"), |copies| copies.contains("C:queued"));
    [a, b, c].iter().for_each(|node| drop(cn.cli(&["node", "pause", &node.name])));
    until(
        || cn.actor("planner"),
        |it| it["state"]["sweeps"] == json!([]) && !cn.copies("rotten").contains("queued"),
    );

    let data = cn.hosts[0].dir.join("data");
    let fixture = fixtures()
        .join(format!("format-{}", std::fs::read_to_string(data.join("FORMAT")).unwrap().trim()));
    std::fs::create_dir_all(&fixture).unwrap();
    std::fs::write(
        fixture.join("served.json"),
        serde_json::to_string_pretty(&served(&cn)).unwrap(),
    )
    .unwrap();
    cn.cli(&["backup", path_of(&fixture.join("backup"))]);
    assert!(cn.hosts[0].process.take().unwrap().terminate().success());
    for name in FILES {
        std::fs::write(
            fixture.join(format!("{name}.zst")),
            zstd::encode_all(&std::fs::read(data.join(name)).unwrap()[..], 19).unwrap(),
        )
        .unwrap();
    }
}
