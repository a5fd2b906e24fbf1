//! Data written by earlier releases, and upgrading without a stop.
//!
//! Each folder `tests/fixtures/format-N…` was written by a binary of that format. It holds a data
//! folder for each host (at the top for a single one), a backup, and what they must go on serving.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::*;

const ASLEEP: &str = "harvest.paused = true\nreplication.paused = true\naudit.paused = true\nevents.keep = '99years'";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// What a fixture must go on serving.
fn served(cn: &Federation, host: usize) -> BTreeMap<String, String> {
    let host = &cn.hosts[host];
    let admin = host.client(Some(&cn.pki.issue("admin")));
    let pids = admin.get("/v2/object").all("identifier");
    let paths = pids
        .iter()
        .flat_map(|pid| ["meta", "object"].map(|it| format!("/v2/{it}/{}", encode(pid))));
    let paths =
        paths.chain(["/v2/meta/series", "/v1/log", "/v2/node/urn:node:A"].map(String::from));
    let facts = |path: String| {
        let reply = admin.get(&path);
        let fact = if path.contains("/node/") {
            reply.first("baseURL")
        } else {
            format!("{} {}", reply.status, reply.text())
        };
        (path, fact)
    };
    let refused = ("refused".into(), host.problems("bad_document").len().to_string());
    paths.map(facts).chain([refused]).collect()
}

#[track_caller]
fn assert_serves(cn: &Federation, name: &str) {
    let expected = std::fs::read(fixture(name).join("served.json")).unwrap();
    let expected: BTreeMap<String, String> = serde_json::from_slice(&expected).unwrap();
    (0..cn.hosts.len()).for_each(|host| assert_eq!(served(cn, host), expected, "{name}"));
    until_equal(|| cn.report("/api/cluster")["version"].clone(), NEWEST_VERSION);
    cn.assert_hosts_agree();
}

fn folder_of(name: &str, host: &Host, hosts: usize) -> PathBuf {
    if hosts == 1 { fixture(name) } else { fixture(name).join(&host.name) }
}

/// Not started yet.
fn with_folders_of(name: &str) -> Federation {
    let hosts = if fixture(name).join("cn1").exists() { 3 } else { 1 };
    let mut cn = Federation::on_faulty_machines(hosts, ASLEEP);
    for host in &mut cn.hosts {
        host.put_back(&unpacked(&folder_of(name, host, hosts)).collect());
    }
    cn
}

/// The compressed files in a folder, each with its path below that folder.
fn unpacked(folder: &Path) -> impl Iterator<Item = (PathBuf, Vec<u8>)> {
    let paths = walkdir::WalkDir::new(folder).into_iter().map(|it| it.unwrap().into_path());
    let unpack = move |path: PathBuf| {
        let bytes = zstd::decode_all(&std::fs::read(&path).unwrap()[..]).unwrap();
        (path.strip_prefix(folder).unwrap().with_extension(""), bytes)
    };
    paths.filter(|path| path.extension().is_some_and(|it| it == "zst")).map(unpack)
}

/// `tests/fixtures/index-1` is the search index that the release of format 1 built from `format-1`.
#[test]
fn the_released_search_index_answers_until_the_new_one_is_built() {
    let mut cn = with_folders_of("format-1");
    std::fs::create_dir(cn.data().join("index")).unwrap();
    for (name, bytes) in unpacked(&fixture("index-1")) {
        std::fs::write(cn.data().join("index").join(name), bytes).unwrap();
    }
    cn.hosts[0].configure("index.paused = true");
    for _ in ["upgraded", "restarted"] {
        cn.hosts[0].restart();
        let admin = cn.caller("admin");
        assert_eq!(cn.public().found("*:*"), "rotten");
        assert_eq!(
            admin.found("identifier:\"doi:10.5072\" AND ser* AND size:[20 TO *]"),
            "doi:10.5072/é"
        );
        let reply =
            admin.solr(&["q=readPermission:* OR id:rotten", "stats.field=size", "fl=dataUrl"]);
        assert_eq!(reply["responseHeader"]["partialResults"], true);
        assert_eq!(reply["stats"]["stats_fields"]["size"]["sum"], 19.0);
        assert!(text(&reply["response"]["docs"][0]["dataUrl"]).ends_with("/resolve/rotten"));
        assert_eq!(cn.report("/api/index")["rebuilding"], true);
    }
    cn.caller("admin").send("DELETE", "/v2/object/rotten", &Form::new()).ok();
    assert_eq!(cn.public().found("*:*"), "");

    cn.cli(&["index", "resume"]);
    cn.wait_until_indexed(1);
    let reply = cn.caller("admin").solr(&["q=isService:false"]);
    assert!(
        reply["response"]["numFound"] == 1 && reply["responseHeader"]["partialResults"].is_null()
    );
    assert!(!cn.data().join("index.old").exists());
}

#[test]
fn every_format_versions_data_folders_and_backups_open_whole() {
    let entries = std::fs::read_dir(fixture("")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    for name in names.filter(|name| name.starts_with("format-")) {
        let cn = with_folders_of(&name).started();
        assert_serves(&cn, &name);
        let current = std::fs::read_to_string(cn.data().join("FORMAT")).unwrap();
        assert!(
            fixture(&format!("format-{}", current.trim())).exists(),
            "this format has no fixture"
        );
        assert!(!cn.data().join("log.redb").exists());

        let restored = Federation::prepare(1, ASLEEP);
        let backup = fixture(&name).join("backup");
        restored.cli(&["check", "--backup", backup.to_str().unwrap()]);
        restored.cli(&["restore", backup.to_str().unwrap()]);
        assert_serves(&restored.started(), &name);
    }
}

#[test]
fn the_registration_that_format_1_could_not_read_back_is_kept() {
    let cn = with_folders_of("format-1-killed").started();
    assert!(cn.node_report("LONG").to_string().contains(&"%C3%A9".repeat(400)));
    assert!(cn.node_report("NEVER")["id"].is_null(), "format 1 refused its schedule");
}

#[test]
fn a_migration_that_is_short_of_disk_or_killed_leaves_the_folder_as_it_was() {
    let name = "format-1-killed";
    let mut cn = with_folders_of(name);
    let old_files = cn.copy_files();
    cn.cli(&["check", "--offline"]);
    cn.limit_files_to(20_000);
    let refusal = String::from_utf8(cn.serve_command().output().unwrap().stderr).unwrap();
    assert!(refusal.contains("No space left") && refusal.contains("is as it was"), "{refusal}");
    assert!(cn.copy_files() == old_files && !cn.data().join("migrated").exists());
    cn.limit_files_to(0);

    let steps = ["migrated", "migrated/log", "migrated/state.redb", "log"];
    for step in steps {
        cn.hosts[0].put_back(&old_files);
        let process = Process::start(&mut cn.serve_command(), &cn.dir.path().join("killed"));
        let has_passed = || cn.data().join(step).exists() || cn.data().join("log").exists();
        repeatedly(has_passed).find(|has_passed| *has_passed);
        drop(process);
        cn.hosts[0].restart();
        assert_serves(&cn, name);
    }
    assert!(cn.process().log().contains("percent=100"));
}

#[test]
fn damage_in_a_format_1_folder_is_not_given_valid_checksums() {
    let cn = with_folders_of("format-1");
    cn.damage("state", b"CN=owner");
    let refusal = String::from_utf8(cn.serve_command().output().unwrap().stderr).unwrap();
    assert!(refusal.contains("could not be migrated") && refusal.contains("damaged"), "{refusal}");
}

/// Format 1 has no checksums of ours, so a row can be changed there in a way that no host can see.
#[test]
fn a_host_that_makes_something_else_of_the_log_is_named_and_refilled() {
    let mut cn = with_folders_of("format-1-cluster");
    let state = redb::Database::open(cn.hosts[1].data().join("state.redb")).unwrap();
    let writing = state.begin_write().unwrap();
    let table = redb::TableDefinition::<&[u8], &[u8]>::new("reservations");
    // A reservation of `CN=other` for a thousand years, in postcard.
    let reservation = b"\x01\x08CN=other\x00\x00\x80\x80\x80\x80\x80\x80\x10";
    writing.open_table(table).unwrap().insert(&b"contested\0"[..], &reservation[..]).unwrap();
    writing.commit().unwrap();
    drop(state);
    cn = cn.started();
    until_equal(|| cn.report("/api/cluster")["version"].clone(), NEWEST_VERSION);
    let former_id = until(|| cn.id_of(1), Value::is_number);

    cn.owner_at(0).send("POST", "/v2/reserve", &Form::new().field("pid", "contested"));
    cn.wait_for_refill(1, &former_id);
    assert!(cn.hosts[1].process().log().contains("made something else of the log"));
    assert!([0, 2].iter().all(|host| !cn.hosts[*host].process().log().contains("has a fault")));
    cn.assert_hosts_agree();
}

#[test]
fn three_hosts_cross_a_cluster_version_one_at_a_time_and_no_request_to_a_running_host_fails() {
    let mut cn = Federation::of_three("cluster.max_version = 1");
    let pids = ["r0", "r1", "r2"];
    let _node = cn.node_with_registers(&pids);
    let owners = [0, 1, 2].map(|host| cn.owner_at(host));
    assert!(owners[1].register("CN=owner").text().contains("needs cluster version 3"));
    // A host is taken out of the rotation while it is upgraded, as a load balancer would.
    let in_rotation = [(); 3].map(|()| parking_lot::FairMutex::new(()));
    let is_over = AtomicBool::new(false);
    let writes = std::thread::scope(|scope| {
        let _ends_the_writers = Finally(|| is_over.store(true, Relaxed));
        let write = |host: usize| {
            let mut writes = 0;
            while !is_over.load(Relaxed) {
                let _turn = in_rotation[host].lock();
                set_access(&owners[host], pids[host], &format!("CN=w{writes}")).ok();
                writes += 1;
            }
            writes
        };
        let writers = [0, 1, 2].map(|host| scope.spawn(move || write(host)));
        let leader = cn.leader();
        for host in [leader, (leader + 1) % 3, (leader + 2) % 3] {
            assert_eq!(cn.report("/api/cluster")["version"], 1);
            let _out_of_rotation = in_rotation[host].lock();
            cn.hosts[host].stop();
            cn.hosts[host].configure(&format!("cluster.max_version = {NEWEST_VERSION}"));
            cn.hosts[host].restart();
        }
        until_equal(|| cn.report("/api/cluster")["version"].clone(), NEWEST_VERSION);
        let raised_at = number(&cn.report("/api/cluster")["applied"]);
        until(|| number(&cn.report("/api/cluster")["applied"]), |now| *now > raised_at + 30);
        is_over.store(true, Relaxed);
        writers.map(|writer| writer.join().unwrap())
    });
    for (pid, writes) in pids.into_iter().zip(writes) {
        assert_eq!(cn.meta(pid).all("subject"), [format!("CN=w{}", writes - 1)]);
    }
    owners[1].register("CN=owner").ok();
    cn.assert_hosts_agree();

    cn.hosts[2].stop();
    cn.hosts[2].configure("cluster.max_version = 1");
    let refusal = String::from_utf8(cn.hosts[2].serve_command().output().unwrap().stderr).unwrap();
    assert!(refusal.contains(&format!("at version {NEWEST_VERSION} already")), "{refusal}");
}

/// Writes the fixtures of the binary that `D1CN` names, or else of this build:
/// `cargo test write_fixtures -- --ignored`. Those that exist are left alone.
#[test]
#[ignore = "it writes to the source tree"]
fn write_fixtures() {
    for (suffix, hosts) in [("", 1), ("-killed", 1), ("-cluster", 3)] {
        let mut cn = Federation::prepare(hosts, "replication.retry_after = '1h'").started();
        let format = std::fs::read_to_string(cn.data().join("FORMAT")).unwrap();
        let name = format!("format-{}{suffix}", format.trim());
        if fixture(&name).exists() {
            continue;
        }
        store_a_little_of_everything(&cn);
        if !suffix.is_empty() {
            // The last writes are then only in the logs, and a third host lacks them altogether.
            cn.hosts.iter_mut().for_each(Host::stop);
            cn = cn.started();
            cn.hosts.iter_mut().skip(2).for_each(Host::kill);
            write_last_entries(&cn, hosts);
        }
        std::fs::create_dir_all(fixture(&name)).unwrap();
        let replies = serde_json::to_string_pretty(&served(&cn, 0)).unwrap();
        std::fs::write(fixture(&name).join("served.json"), replies).unwrap();
        cn.cli(&["backup", fixture(&name).join("backup").to_str().unwrap()]);
        cn.hosts.iter_mut().for_each(if suffix.is_empty() { Host::stop } else { Host::kill });
        for host in &cn.hosts {
            for (file, bytes) in host.copy_files() {
                let path = folder_of(&name, host, hosts).join(format!("{}.zst", file.display()));
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, zstd::encode_all(&bytes[..], 19).unwrap()).unwrap();
            }
        }
    }
}

fn store_a_little_of_everything(cn: &Federation) {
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
}

/// Commands that a migration must translate, and a change that shows whether the log was replayed.
fn write_last_entries(cn: &Federation, hosts: usize) {
    let register = |name: &str, path: &str, more: &str| {
        let document = node_document(name, &format!("https://127.0.0.1:9/{path}"), more);
        cn.caller(&format!("urn:node:{name}")).send(
            "POST",
            "/v2/node",
            &Form::new().file("node", document),
        )
    };
    let formats = cn.dir.path().join("formats.xml");
    std::fs::write(&formats, cn.public().get("/v2/formats").body).unwrap();
    cn.cli(&["formats", "import", formats.to_str().unwrap()]);
    if hosts == 3 {
        cn.cli(&["cluster", "add", "cn1", &Federation::cluster_address(cn).unwrap()]);
    } else {
        register("LONG", &"é".repeat(400), "");
    }
    let schedule = "<synchronization><schedule sec='0' min='99' hour='*' mday='*' mon='*' wday='?' year='*'/></synchronization>";
    assert_eq!(register("NEVER", "mn", schedule).status, 400);
    cn.caller("admin").send("DELETE", "/v2/object/rotten", &Form::new()).ok();
}
