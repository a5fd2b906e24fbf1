//! Faults of a host's machine: a wrong clock, a full disk and a power cut. `machine.c` brings them about.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::*;

pub const YEAR: i64 = 365 * 86_400;
const SECTOR: u64 = 512;

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/support/machine.c");
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    // Another run of the tests may have the library loaded.
    let built = tempfile::NamedTempFile::new_in(folder).unwrap().into_temp_path();
    let flags = ["-shared", "-fPIC", "-O1", "-Wall", "-Werror", "-o"];
    succeeds(Command::new("cc").args(flags).arg(&built).arg(source).arg("-ldl"));
    built.persist(folder.join("machine.so")).unwrap();
    folder.join("machine.so")
});

impl Federation {
    /// Not started yet.
    pub fn on_faulty_machines(hosts: usize, config: &str) -> Self {
        let federation = Self::prepare(hosts, config);
        for host in &federation.hosts {
            std::fs::create_dir(host.machine()).unwrap();
            std::fs::write(host.machine().join("controls"), [0; 16]).unwrap();
        }
        federation
    }
}

impl Host {
    fn machine(&self) -> PathBuf {
        self.dir.join("machine")
    }

    pub(super) fn put_on_its_machine(&self, command: &mut Command) {
        if self.machine().exists() {
            command.env("LD_PRELOAD", &*LIBRARY).env("FAULTY_MACHINE", self.machine());
        }
    }

    fn set_control(&self, position: u64, value: i64) {
        let controls = File::options().write(true).open(self.machine().join("controls")).unwrap();
        controls.write_all_at(&value.to_ne_bytes(), position * 8).unwrap();
    }

    /// Takes effect at once, and lasts through restarts.
    pub fn set_clock_error(&self, seconds: i64) {
        self.set_control(0, seconds);
    }

    /// Writes beyond this length fail as on a full disk. 0 lifts the limit.
    pub fn limit_files_to(&self, bytes: i64) {
        self.set_control(1, bytes);
    }

    /// Kills the host, and loses each sector that it had written but not synced with this chance.
    /// Gives the number of bytes that changed.
    pub fn cut_power(&mut self, chance: f64, rng: &mut fastrand::Rng) -> usize {
        self.kill();
        let mut changed = 0;
        for path in self.stored_files() {
            let undo_file = self.machine().join(path.metadata().unwrap().ino().to_string());
            let Ok(records) = std::fs::read(&undo_file) else { continue };
            let mut bytes = std::fs::read(&path).unwrap();
            let mut is_lost = std::collections::BTreeMap::new();
            for (offset, earlier) in replaced_bytes(&records).into_iter().rev() {
                for (at, earlier) in (offset..bytes.len() as u64).zip(earlier) {
                    if *is_lost.entry(at / SECTOR).or_insert_with(|| rng.f64() < chance) {
                        let written = std::mem::replace(&mut bytes[at as usize], *earlier);
                        changed += usize::from(written != *earlier);
                    }
                }
            }
            std::fs::write(&path, bytes).unwrap();
            std::fs::remove_file(undo_file).unwrap();
        }
        changed
    }
}

/// Oldest first. A last record that is cut short belongs to a write that never began.
fn replaced_bytes(mut records: &[u8]) -> Vec<(u64, &[u8])> {
    let mut found = Vec::new();
    while let Some((offset, rest)) = records.split_first_chunk()
        && let Some((length, rest)) = rest.split_first_chunk()
        && let Some((bytes, rest)) = rest.split_at_checked(u64::from_ne_bytes(*length) as usize)
    {
        found.push((u64::from_ne_bytes(*offset), bytes));
        records = rest;
    }
    found
}
