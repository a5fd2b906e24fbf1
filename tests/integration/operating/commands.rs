//! Starting and stopping, the data folder, and the demo.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::support::*;

fn files_in(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = walkdir::WalkDir::new(dir)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file());
    files
        .map(|entry| {
            (
                entry.path().strip_prefix(dir).unwrap().to_owned(),
                std::fs::read(entry.path()).unwrap(),
            )
        })
        .collect()
}

#[test]
fn the_shipped_configuration_runs_takes_a_member_logs_json_and_stops_on_sigterm() {
    let dir = TempDir::new().unwrap();
    let port = free_port();
    let admin_port = free_port();
    std::fs::write(
        dir.path().join("config.toml"),
        format!("\u{feff}{}", include_str!("../../../config.toml").replace('\n', "\r\n")),
    )
    .unwrap();
    std::fs::create_dir(dir.path().join("survey")).unwrap();
    let run = |words: &[&str]| {
        let mut command = d1cn();
        command
            .args(words)
            .current_dir(dir.path())
            .env("D1CN_LOG__FORMAT", "json")
            .env("D1CN_NODE__BASE_URL", format!("https://localhost:{port}/cn"));
        command
            .env("D1CN_HTTP__LISTEN", format!("127.0.0.1:{port}"))
            .env("D1CN_ADMIN__LISTEN", format!("127.0.0.1:{admin_port}"));
        command
    };
    let output_of =
        |words: &[&str]| String::from_utf8(run(words).output().unwrap().stdout).unwrap();
    let host = Process::start(&mut run(&["serve", "--stop-with-stdin"]), &dir.path().join("log"));
    until(|| output_of(&["status"]), |status| status.contains("0 safe"));
    assert_eq!(
        std::fs::metadata(dir.path().join("data/admin.token")).unwrap().permissions().mode()
            & 0o777,
        0o600
    );

    let _member = Process::start(
        &mut run(&["member", "LAB", "--files", "survey", "--stop-with-stdin"]),
        &dir.path().join("member.log"),
    );
    until(|| output_of(&["node", "approve", "LAB"]), |answer| answer.contains("approved"));
    std::fs::write(dir.path().join("survey/plot 1.csv"), "a,b").unwrap();
    until(
        || output_of(&["object", "explain", "LAB/plot%201.csv"]),
        |answer| answer.contains("text/csv"),
    );

    let error_of = |words: &[&str]| String::from_utf8(run(words).output().unwrap().stderr).unwrap();
    assert!(error_of(&["object", "explain", "LAB/plot 1.csv"]).contains("for '<PID>'"));
    std::fs::write(dir.path().join("data/admin.token"), "of another host").unwrap();
    assert!(error_of(&["status"]).contains("rejects this data folder's admin.token"));

    assert!(host.terminate().success());
    let log = std::fs::read_to_string(dir.path().join("log")).unwrap();
    let messages: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["message"].clone())
        .collect();
    assert!(messages.contains(&json!("serving")) && messages.contains(&json!("stopping")));
    assert!(error_of(&["status"]).contains("is `d1cn serve` running"));
}

#[test]
fn a_data_folder_that_is_in_use_or_of_another_version_is_refused_and_left_untouched() {
    let mut cn = Federation::start("");
    assert!(cn.cli_error(&["serve", "--stop-with-stdin"]).contains("in use by another process"));
    assert_eq!(cn.status()["writable"], true);
    assert!(cn.hosts[0].process.take().unwrap().terminate().success());
    let data = cn.hosts[0].dir.join("data");
    for (version, advice) in [(3, "run a newer d1cn"), (0, "no d1cn wrote it")] {
        std::fs::write(data.join("FORMAT"), format!("{version}\n")).unwrap();
        let before = files_in(&data);
        let refusal = cn.cli_error(&["serve", "--stop-with-stdin"]);
        assert!(refusal.contains(&format!("format version {version}")), "{refusal}");
        assert!(refusal.contains(advice) && files_in(&data) == before, "{refusal}");
    }
    std::fs::write(data.join("FORMAT"), "2\n").unwrap();
    std::fs::remove_dir_all(data.join("log")).unwrap();
    assert!(cn.cli_error(&["serve"]).contains("log is missing"));
}

#[test]
fn init_says_how_to_start_each_host_and_what_is_left_to_set() {
    let dir = TempDir::new().unwrap();
    let hosts = "cn1=127.0.0.1:7001,cn2=127.0.0.1:7002";
    let said = succeeds(d1cn().arg("init").arg(dir.path()).args(["--hosts", hosts]));
    let files = Vec::from_iter(said.lines().filter_map(|it| it.strip_prefix("  d1cn serve -c ")));
    assert!(files.len() == 2 && files.iter().all(|file| Path::new(file).is_file()), "{said}");
    assert!(said.contains("set node.base_url, http.listen and [tls]"), "{said}");
}

#[test]
fn a_member_whose_name_could_never_register_is_refused_before_it_writes_anything() {
    let dir = tempfile::TempDir::new().unwrap();
    let output = d1cn().args(["member", "bad name"]).current_dir(&dir).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("1 to 25 letters"), "{output:?}");
    assert!(!output.status.success() && files_in(dir.path()).is_empty());
}

#[test]
fn a_certificate_that_does_not_name_the_base_urls_machine_is_warned_of() {
    let mut cn = Federation::start("");
    let is_warned = |cn: &Federation| cn.process().log().contains("does not name the machine");
    assert!(!is_warned(&cn));
    cn.hosts[0].configure("node.base_url = 'https://127.0.0.9/cn'");
    cn.hosts[0].restart();
    until(|| is_warned(&cn), |it| *it);
}

#[test]
fn every_command_has_a_manual_page() {
    let cn = Federation::prepare(1, "");
    let dir = cn.dir.path().join("man");
    cn.cli(&["manual", dir.to_str().unwrap()]);
    let page = |name: &str| std::fs::read_to_string(dir.join(name)).unwrap();
    assert!(page("d1cn.1").contains("backup") && page("d1cn-node-drain.1").contains("successor"));
}

#[test]
fn a_bad_configuration_is_refused_with_its_line() {
    let cn = Federation::prepare(1, "");
    std::fs::write(cn.config(), "[audit]\n\nperoid = '1d'\n").unwrap();
    let error = cn.cli_error(&["serve", "--stop-with-stdin"]);
    assert!(error.contains("line 3") && error.contains("peroid"), "{error}");
}

#[test]
fn the_demo_ends_with_three_identical_copies_of_each_file_on_three_nodes() {
    let dir = TempDir::new().unwrap();
    let files = dir.path().join("my files");
    let state = dir.path().join("state");
    let large: Vec<u8> = (0..30_000_000u32).map(|n| (n % 253) as u8).collect();
    let originals = [
        ("empty", Vec::new()),
        ("large.bin", large),
        ("a/b/c d.txt", "nested".into()),
        ("größe 日本 50%+.csv", "odd".into()),
    ];
    for (name, bytes) in &originals {
        std::fs::create_dir_all(files.join(name).parent().unwrap()).unwrap();
        std::fs::write(files.join(name), bytes).unwrap();
    }
    let before = files_in(&files);
    let output =
        succeeds(d1cn().args(["demo", "--exit", "--files"]).arg(&files).arg("--dir").arg(&state));
    assert!(output.contains("All 4 objects") && output.contains("found and replaced"), "{output}");
    let stored = files_in(&state.join("nodes"));
    for (name, bytes) in &originals {
        let holders: BTreeSet<_> = stored
            .iter()
            .filter(|(_, content)| *content == bytes)
            .map(|(path, _)| path.iter().next())
            .collect();
        assert_eq!(holders.len(), 3, "{name}");
    }
    assert!(files_in(&files) == before);
    assert!(
        !d1cn()
            .args(["demo", "--exit", "--files", "/no/such/folder"])
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[test]
fn the_demo_suggests_commands_that_work_and_runs_until_it_is_stopped() {
    let dir = TempDir::new().unwrap();
    let demo = Process::start(
        d1cn().args(["demo", "--hosts", "3"]).env("TMPDIR", dir.path()),
        &dir.path().join("log"),
    );
    let log = until(|| demo.log(), |log| log.contains("Ctrl-C"));
    let suggestions: Vec<&str> = log.lines().filter(|line| line.contains(" -c ")).collect();
    assert!(suggestions.len() == 6 && suggestions[5].contains("kill -9"), "{log}");
    for suggestion in suggestions {
        succeeds(std::process::Command::new("sh").args(["-c", suggestion]));
    }
    assert!(demo.terminate().success());
    assert_eq!(files_in(dir.path()).len(), 1, "only our log is left");
}
