//! A host's state and log as files: copying them, putting them back and damaging them.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::*;

/// By their paths inside the data folder.
pub type Files = BTreeMap<PathBuf, Vec<u8>>;

/// In place, as rot would, so that a running host keeps the file that it has open.
pub fn flip_bit(path: &Path, at: usize, bit: u8) {
    let file = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 1 << bit], at as u64).unwrap();
}

impl Host {
    pub fn data(&self) -> PathBuf {
        self.dir.join("data")
    }

    /// With SIGTERM.
    pub fn stop(&mut self) {
        assert!(self.process.take().unwrap().terminate().success());
    }

    /// The state and the log, of any format.
    pub fn stored_files(&self) -> Vec<PathBuf> {
        let segments = std::fs::read_dir(self.data().join("log")).into_iter().flatten();
        let single = ["state.redb", "log.redb"].map(|name| self.data().join(name));
        let all = single.into_iter().chain(segments.map(|entry| entry.unwrap().path()));
        let mut paths = Vec::from_iter(all.filter(|path| path.exists()));
        paths.sort();
        paths
    }

    pub fn copy_files(&self) -> Files {
        let read = |path: PathBuf| {
            (path.strip_prefix(self.data()).unwrap().to_owned(), std::fs::read(&path).unwrap())
        };
        self.stored_files().into_iter().chain([self.data().join("FORMAT")]).map(read).collect()
    }

    /// Kills the host, and leaves it these files and no search index.
    pub fn put_back(&mut self, files: &Files) {
        self.kill();
        self.stored_files().iter().for_each(|path| std::fs::remove_file(path).unwrap());
        for folder in ["log", "index", "index.old"] {
            let _ = std::fs::remove_dir_all(self.data().join(folder));
        }
        for (name, bytes) in files {
            let path = self.data().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, bytes).unwrap();
        }
    }

    /// Flips a bit wherever these bytes stand in the files whose paths hold `part`.
    #[track_caller]
    pub fn damage(&self, part: &str, marker: &[u8]) {
        let mut places = 0;
        for (name, bytes) in self.copy_files() {
            if !name.to_str().unwrap().contains(part) {
                continue;
            }
            let found = (0..bytes.len())
                .filter(|at| bytes[*at] == marker[0] && bytes[*at..].starts_with(marker));
            for at in found {
                flip_bit(&self.data().join(&name), at + marker.len() - 1, 0);
                places += 1;
            }
        }
        assert!(places > 0, "nothing to damage in {part}");
    }

    /// Flips one bit of a byte in the state or the log that is not zero, and so is or was in use.
    pub fn flip_any_bit(&self, rng: &mut fastrand::Rng) -> String {
        let in_log = rng.bool();
        let paths = self.stored_files().into_iter();
        let paths = Vec::from_iter(paths.filter(|it| it.ends_with("state.redb") != in_log));
        let path = &paths[rng.usize(..paths.len())];
        let bytes = std::fs::read(path).unwrap();
        let mut places = std::iter::repeat_with(|| rng.usize(..bytes.len()));
        let at = places.find(|at| bytes[*at] != 0).unwrap();
        let bit = rng.u8(..8);
        flip_bit(path, at, bit);
        format!("bit {bit} of byte {at} in {}", path.file_name().unwrap().display())
    }

    /// Null while the host does not answer, as when it starts again to be refilled.
    pub fn try_report(&self, path: &str) -> Value {
        let reply = self.admin().try_send("GET", path, &[]).ok().filter(|it| it.status == 200);
        reply.map(|reply| reply.json()).unwrap_or_default()
    }

    /// The details of the problems of one cause, as one text.
    pub fn problem_text(&self, cause: &str) -> String {
        let page = self.try_report(&format!("/api/problems?cause={cause}"));
        items(&page["problems"]).iter().map(|it| text(&it["detail"])).collect::<Vec<_>>().join("\n")
    }

    /// Waits until its own `check` finds nothing and it votes.
    #[track_caller]
    pub fn wait_until_sound(&self) {
        until(|| self.try_report("/api/check"), |check| check["faults"] == json!([]));
        self.wait_until_ready();
    }
}

impl Federation {
    /// The id of a host's log, as another host knows it.
    pub fn id_of(&self, host: usize) -> Value {
        let others = self.hosts.iter().filter(|it| it.name != self.hosts[host].name);
        let mut running = others.filter(|it| it.process.is_some());
        running.next().unwrap().try_report("/api/cluster")["hosts"][host]["id"].clone()
    }

    /// Waits until the host votes under another id than this.
    #[track_caller]
    pub fn wait_for_refill(&self, host: usize, former_id: &Value) {
        let old_files = self.hosts[host].data().join("set-aside");
        until(
            || self.hosts[host].process().log(),
            |log| log.contains("is refilled and votes again"),
        );
        until(
            || (self.id_of(host), old_files.exists()),
            |(id, are_kept)| id != former_id && !are_kept,
        );
        self.hosts[host].wait_until_sound();
        self.wait_for_voters(self.hosts.len());
    }
}
