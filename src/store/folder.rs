//! The data folder: its format version, its lock and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::disk::Disk;
use super::error::{Result, StoreError};
use crate::trust::write_atomically;

/// How the files are laid out. A new field or command needs only a new `ClusterVersion`.
pub const FORMAT_VERSION: u32 = 2;
pub const OLDEST_FORMAT: u32 = 1;

const FORMAT: &str = "FORMAT";
const STATE: &str = "state.redb";
const LOG: &str = "log";
/// Tells a folder that has lost its state and its log from one that never had them.
const USED: &str = "used";
const FORMAT_1_LOG: &str = "log.redb";
/// A migration builds its files here. They count once `FORMAT` names their version.
const MIGRATED: &str = "migrated";
/// A host that is being refilled keeps its old files here, as a data folder of their own.
const SET_ASIDE: &str = "set-aside";
/// While this exists, the files are to be moved into it at the next start.
const SETTING_ASIDE: &str = "set-aside.new";

/// An open data folder. No other process can open it while this lives.
pub struct DataFolder {
    path: PathBuf,
    format: u32,
    _lock: File,
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn write_format(folder: &Path) -> io::Result<()> {
    write_atomically(&folder.join(FORMAT), format!("{FORMAT_VERSION}\n").as_bytes(), 0o644)
}

impl DataFolder {
    /// A folder of an older format is opened too, and must then be migrated.
    pub fn open(path: &Path) -> Result<Self> {
        let refuse =
            |why: String| StoreError::Refused(format!("the data folder {} {why}", path.display()));
        let unusable = |cause: io::Error| match cause.kind() {
            ErrorKind::PermissionDenied => refuse(format!(
                "cannot be used: {cause}; it and all in it must belong to the user that runs d1cn"
            )),
            _ => refuse(format!("cannot be used: {cause}")),
        };
        // The state's own header says its format too, in case `FORMAT` is damaged.
        let has_current_state = || Disk::is_state_file(&path.join(STATE));
        let read_format = || {
            let stated = match fs::read(path.join(FORMAT)) {
                Ok(bytes) => String::from_utf8_lossy(&bytes).trim().parse::<u32>().ok(),
                Err(cause) if cause.kind() == ErrorKind::NotFound => None,
                Err(cause) => return Err(unusable(cause)),
            };
            match stated {
                Some(OLDEST_FORMAT..=FORMAT_VERSION) => Ok(stated),
                Some(other) => {
                    let is_newer = other > FORMAT_VERSION;
                    let mut advice = String::from(if is_newer {
                        "run a newer d1cn on it"
                    } else {
                        "no d1cn wrote it"
                    });
                    if has_current_state() {
                        advice += &format!(
                            "; if the file FORMAT is damaged, write {FORMAT_VERSION} in it"
                        );
                    }
                    Err(refuse(format!(
                        "has format version {other}, and this d1cn reads {OLDEST_FORMAT} to {FORMAT_VERSION}: {advice}"
                    )))
                }
                None if has_current_state() => Ok(None),
                None if path.join(FORMAT).exists() => {
                    Err(refuse("has an unreadable FORMAT file".into()))
                }
                None if path.join(STATE).exists() => Err(refuse("has lost its FORMAT file".into())),
                None => Ok(None),
            }
        };
        // A folder that is refused must not even get a lock file.
        read_format()?;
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
        let stated = read_format()?;
        if stated.is_none() {
            write_format(path).map_err(unusable)?;
        }
        let format = stated.unwrap_or(FORMAT_VERSION);
        let mut folder = Self { path: path.to_owned(), format, _lock: lock };
        folder.recover().map_err(unusable)?;
        Ok(folder)
    }

    /// Finishes or undoes whatever a crash cut short.
    fn recover(&mut self) -> io::Result<()> {
        if self.format != FORMAT_VERSION {
            self.abandon_migration()?;
            if !self.holds_data() {
                write_format(&self.path)?;
                self.format = FORMAT_VERSION;
            }
        }
        self.move_migrated_files()?;
        self.move_files_aside()?;
        let _ = fs::remove_dir_all(self.scratch());
        fs::create_dir_all(self.scratch())?;
        if !self.state_file().exists() {
            // It would be that of another state.
            let _ = fs::remove_dir_all(self.index());
        }
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn format(&self) -> u32 {
        self.format
    }

    pub fn holds_data(&self) -> bool {
        [STATE, LOG, FORMAT_1_LOG].iter().any(|name| self.path.join(name).exists())
    }

    pub fn has_lost_its_data(&self) -> bool {
        self.path.join(USED).exists() && !self.holds_data() && self.files_set_aside().is_none()
    }

    /// Call it once the state and the log are on the disk.
    pub fn mark_as_used(&self) -> io::Result<()> {
        File::create(self.path.join(USED))?;
        self.sync()
    }

    pub fn state_file(&self) -> PathBuf {
        self.path.join(STATE)
    }

    pub fn log_folder(&self) -> PathBuf {
        self.path.join(LOG)
    }

    pub fn format_1_log_file(&self) -> PathBuf {
        self.path.join(FORMAT_1_LOG)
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

    /// Where a migration is to write the new state file and the new log.
    pub fn begin_migration(&self) -> io::Result<(PathBuf, PathBuf)> {
        let folder = self.path.join(MIGRATED);
        fs::create_dir(&folder)?;
        Ok((folder.join(STATE), folder.join(LOG)))
    }

    pub fn abandon_migration(&self) -> io::Result<()> {
        unless_missing(fs::remove_dir_all(self.path.join(MIGRATED)))
    }

    pub fn finish_migration(&mut self) -> io::Result<()> {
        File::open(self.path.join(MIGRATED))?.sync_all()?;
        self.sync()?;
        write_format(&self.path)?;
        self.format = FORMAT_VERSION;
        self.move_migrated_files()
    }

    fn move_migrated_files(&self) -> io::Result<()> {
        let migrated = self.path.join(MIGRATED);
        if !migrated.exists() {
            return Ok(());
        }
        for name in [STATE, LOG] {
            unless_missing(fs::rename(migrated.join(name), self.path.join(name)))?;
        }
        unless_missing(fs::remove_file(self.format_1_log_file()))?;
        self.sync()?;
        fs::remove_dir(migrated)
    }

    /// The host's earlier files, if it was refilled and does not vote yet.
    pub fn files_set_aside(&self) -> Option<PathBuf> {
        Some(self.path.join(SET_ASIDE)).filter(|path| path.exists())
    }

    /// The next start will find no state and no log.
    pub fn set_files_aside_at_next_start(&self) -> io::Result<()> {
        fs::create_dir_all(self.path.join(SETTING_ASIDE))?;
        self.sync()
    }

    fn move_files_aside(&self) -> io::Result<()> {
        let new = self.path.join(SETTING_ASIDE);
        if !new.exists() {
            return Ok(());
        }
        write_format(&new)?;
        for name in [STATE, LOG] {
            unless_missing(fs::rename(self.path.join(name), new.join(name)))?;
        }
        File::open(&new)?.sync_all()?;
        self.sync()?;
        // Files from before an unfinished refill are worth more than what that refill had loaded.
        match self.files_set_aside() {
            Some(_) => fs::remove_dir_all(new)?,
            None => fs::rename(new, self.path.join(SET_ASIDE))?,
        }
        self.sync()
    }

    pub fn drop_files_set_aside(&self) -> io::Result<()> {
        unless_missing(fs::remove_dir_all(self.path.join(SET_ASIDE)))
    }
}
