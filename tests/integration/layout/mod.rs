//! The shape of the source, as `docs/architecture.md` gives it.

mod imports;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use imports::{find_circle, imports};

const ARCHITECTURE: &str = include_str!("../../../docs/architecture.md");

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

/// The first word of each row in the table under a heading.
fn parts_listed_under(heading: &str) -> Vec<&'static str> {
    let section = ARCHITECTURE.split(&format!("# {heading}\n")).nth(1).unwrap();
    let rows = section.split("\n#").next().unwrap().lines();
    rows.filter_map(|line| line.strip_prefix("| `")).map(first_word).collect()
}

/// Each part of the folder is in the table, and imports only from the parts above it there.
fn assert_layered(folder: &[&str], heading: &str) {
    let layers = parts_listed_under(heading);
    let rank = |module: &[String]| {
        let part = module.get(folder.len()).filter(|part| *part != "main")?;
        (module[..folder.len()] == *folder).then(|| {
            let position = layers.iter().position(|layer| layer == part);
            position.unwrap_or_else(|| panic!("the table under {heading:?} lacks {part}"))
        })
    };
    let mut compared = 0;
    for (module, targets) in imports(&sources()) {
        let Some(own_rank) = rank(&module) else { continue };
        for target in targets {
            let Some(target_rank) = rank(&target) else { continue };
            assert!(target_rank <= own_rank, "{} uses {}", module.join("::"), target.join("::"));
            compared += 1;
        }
    }
    assert!(compared > layers.len(), "too few imports were found to prove anything");
}

#[test]
fn each_folder_uses_only_those_before_it() {
    assert_layered(&[], "Layout");
}

#[test]
fn each_part_of_the_actors_uses_only_those_before_it() {
    assert_layered(&["actors"], "Inside `actors/`");
}

#[test]
fn each_part_of_the_rules_is_described() {
    let described = parts_listed_under("Inside `rules/`");
    for (path, _) in sources() {
        let Ok(inside) = path.strip_prefix("rules") else { continue };
        let part = first_word(inside.to_str().unwrap());
        assert!(part == "mod" || described.contains(&part), "{part}");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(find_circle(&imports(&sources())), None);
}

#[test]
fn a_circle_is_found_through_re_exports_and_inline_paths() {
    let circle_with = |second: &str| {
        let files = [
            ("lib.rs", "mod x; mod y;"),
            ("x/mod.rs", "mod a; pub use a::A;"),
            ("x/a.rs", "use crate::y::{self, B as C}; pub struct A(C);"),
            ("y.rs", second),
        ];
        find_circle(&imports(&files.map(|(file, text)| (file.into(), text.to_owned()))))
    };
    assert_eq!(circle_with("pub struct B;"), None);
    for second in ["use super::x::A; pub struct B;", "pub struct B(Box<crate::x::A>);"] {
        assert_eq!(circle_with(second).unwrap(), ["x::a", "y", "x::a"]);
    }
}

#[test]
fn types_model_and_rules_do_no_io() {
    let is_pure = |path: &Path| ["types", "model", "rules"].iter().any(|it| path.starts_with(it));
    for (path, text) in sources().into_iter().filter(|(path, _)| is_pure(path)) {
        for word in ["async fn", "tokio::", "std::fs", "redb::"] {
            assert!(!text.contains(word), "{} has {word}", path.display());
        }
    }
}

#[test]
fn what_is_stored_or_sent_is_declared_in_the_model() {
    // Two are sections of the configuration, and two read what format 1 wrote, which never changes.
    let exceptions = [
        "actors/leader/webhook.rs",
        "cluster/config.rs",
        "cluster/migration.rs",
        "store/format1.rs",
    ];
    for (path, text) in sources() {
        let is_covered =
            ["rules", "store", "cluster", "actors"].iter().any(|it| path.starts_with(it));
        if is_covered && !exceptions.iter().any(|it| path == Path::new(it)) {
            let is_decoded = |line: &str| line.contains("derive(") && line.contains("Deserialize");
            assert!(!text.lines().any(is_decoded), "{}", path.display());
        }
    }
}

#[test]
fn each_module_opens_by_saying_its_job() {
    for (path, text) in sources() {
        assert!(text.starts_with("//! "), "{}", path.display());
    }
}

#[test]
fn no_two_public_types_share_a_name() {
    // A module's own `Result`, and each subcommand's `Options` and `Command`, are Rust's and clap's habits.
    let is_habit = |path: &Path, name: &str| {
        name == "Result" || (path.starts_with("cli") && ["Options", "Command"].contains(&name))
    };
    let mut declared_in = BTreeMap::new();
    for (path, text) in sources() {
        for line in text.lines() {
            let starts = ["pub struct ", "pub enum ", "pub trait ", "pub type "];
            let Some(rest) = starts.iter().find_map(|it| line.strip_prefix(it)) else { continue };
            let name = first_word(rest);
            if !is_habit(&path, name) {
                let other = declared_in.insert(name.to_owned(), path.clone());
                assert_eq!(other, None, "{name} is also declared in {}", path.display());
            }
        }
    }
    assert_eq!(declared_in["Record"], Path::new("model/record.rs"));
}

#[test]
fn the_source_files_that_the_architecture_names_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut checked = 0;
    for section in ARCHITECTURE.split("\n#") {
        // Under a heading such as "Inside `rules/`", a name is relative to that folder.
        let heading = section.lines().next().unwrap();
        let inside = heading.split_once("Inside `").map_or("", |(_, rest)| first_word(rest));
        let folders = [root.join("src").join(inside), root.join("tests/integration")];
        for name in section.split('`').filter(|it| it.ends_with(".rs")) {
            assert!(folders.iter().any(|folder| folder.join(name).exists()), "{name}");
            checked += 1;
        }
    }
    assert!(checked > 0, "the page names no file");
}
