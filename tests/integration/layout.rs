//! The shape of the source, as `docs/architecture.md` gives it.

use std::path::{Path, PathBuf};

const ARCHITECTURE: &str = include_str!("../../docs/architecture.md");

/// Each file's path under `src/`, and its text.
fn sources() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let paths = walkdir::WalkDir::new(&root).into_iter().map(|it| it.unwrap().into_path());
    paths
        .filter(|path| path.extension().is_some_and(|it| it == "rs"))
        .map(|it| (it.strip_prefix(&root).unwrap().into(), std::fs::read_to_string(&it).unwrap()))
        .collect()
}

fn first_word(text: &str) -> &str {
    text.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
}

#[test]
fn each_folder_uses_only_those_before_it() {
    let table = ARCHITECTURE.split("## Layout").nth(1).unwrap().split("\n## ").next().unwrap();
    let layers: Vec<&str> =
        table.lines().filter_map(|line| line.strip_prefix("| `")).map(first_word).collect();
    let rank = |name: &str| {
        layers.iter().position(|it| *it == name).unwrap_or_else(|| panic!("{name:?} is no layer"))
    };
    for (path, text) in sources() {
        let own = first_word(path.to_str().unwrap());
        if own == "lib" || own == "main" {
            continue;
        }
        let own = rank(own);
        for used in text.split("crate::").skip(1).map(first_word) {
            assert!(rank(used) <= own, "{} uses {used}", path.display());
        }
    }
}

#[test]
fn types_and_rules_do_no_io() {
    let is_pure = |path: &Path| path.starts_with("types") || path.starts_with("rules");
    for (path, text) in sources().into_iter().filter(|(path, _)| is_pure(path)) {
        for word in ["async fn", "tokio::", "std::fs", "redb::"] {
            assert!(!text.contains(word), "{} has {word}", path.display());
        }
    }
}

#[test]
fn each_module_opens_by_saying_its_job() {
    for (path, text) in sources().into_iter().filter(|(path, _)| !path.ends_with("tests.rs")) {
        assert!(text.starts_with("//! "), "{}", path.display());
    }
}

#[test]
fn the_source_files_that_the_architecture_names_exist() {
    let (sources, tests) =
        (sources(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration"));
    for name in ARCHITECTURE.split('`').filter(|it| it.ends_with(".rs")) {
        let is_source = sources.iter().any(|(path, _)| path == Path::new(name));
        assert!(is_source || tests.join(name).exists(), "{name}");
    }
}
