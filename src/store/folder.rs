//! The data folder: its format version, its lock and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::{Result, StoreError};
use crate::trust::write_atomically;

/// Raise this with any change to a stored type or key, and add a migration.
pub const FORMAT_VERSION: u32 = 1;

/// An open data folder. No other process can open it while this lives.
pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path) -> Result<Self> {
        let refuse =
            |why: String| StoreError::Refused(format!("the data folder {} {why}", path.display()));
        let unusable = |cause: io::Error| match cause.kind() {
            ErrorKind::PermissionDenied => refuse(format!(
                "cannot be used: {cause}; it and all in it must belong to the user that runs d1cn"
            )),
            _ => refuse(format!("cannot be used: {cause}")),
        };
        let format_file = path.join("FORMAT");
        let version = match fs::read_to_string(&format_file) {
            Ok(text) => Some(
                text.trim()
                    .parse::<u32>()
                    .map_err(|_| refuse("has an unreadable FORMAT file".into()))?,
            ),
            Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(unusable(cause)),
            Err(_) if path.join("state.redb").exists() => {
                return Err(refuse("has lost its FORMAT file".into()));
            }
            Err(_) => None,
        };
        if let Some(other) = version.filter(|version| *version != FORMAT_VERSION) {
            let advice =
                if other > FORMAT_VERSION { "run a newer d1cn on it" } else { "no d1cn wrote it" };
            return Err(refuse(format!(
                "has format version {other}, and this d1cn reads {FORMAT_VERSION}: {advice}"
            )));
        }
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let lock =
            File::options().create(true).append(true).open(path.join("lock")).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                return Err(refuse(
                    "is in use by another process: stop that one, or set another data_dir".into(),
                ));
            }
            Err(TryLockError::Error(cause)) => return Err(unusable(cause)),
        }
        if version.is_none() {
            write_atomically(&format_file, format!("{FORMAT_VERSION}\n").as_bytes(), 0o644)
                .map_err(unusable)?;
        }
        let folder = Self { path: path.to_owned(), _lock: lock };
        // Whatever is there was left by a crash.
        let _ = fs::remove_dir_all(folder.scratch());
        fs::create_dir_all(folder.scratch()).map_err(unusable)?;
        if !folder.state_file().exists() {
            // It would be that of another state.
            let _ = fs::remove_dir_all(folder.index());
        }
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn state_file(&self) -> PathBuf {
        self.path.join("state.redb")
    }

    pub fn log_file(&self) -> PathBuf {
        self.path.join("log.redb")
    }

    pub fn index(&self) -> PathBuf {
        self.path.join("index")
    }

    /// For downloads and snapshots under way; on the same disk as the state.
    pub fn scratch(&self) -> PathBuf {
        self.path.join("tmp")
    }

    pub fn adopt_state_file(&self, file: &Path) -> io::Result<()> {
        fs::rename(file, self.state_file())?;
        self.sync()
    }

    /// Makes the names of its files durable.
    pub fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.path)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}
