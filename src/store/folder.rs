//! Opens and locks the data folder, checks its format version, and names its files.
//!
//! A migration and a refill each move several files, which cannot be done atomically. So both work
//! through a folder whose presence lets the next start finish or undo the move.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::disk::Disk;
use super::error::{Result, StoreError};
use crate::trust::write_atomically;

/// The version of the files' layout. A new field or command needs only a new `ClusterVersion`.
pub const FORMAT_VERSION: u32 = 2;
pub const OLDEST_FORMAT: u32 = 1;

const FORMAT: &str = "FORMAT";
const STATE: &str = "state.redb";
const LOG: &str = "log";
/// An empty file that tells a folder that has lost its state and its log from one that never had
/// them.
const USED: &str = "used";
const FORMAT_1_LOG: &str = "log.redb";
/// A migration builds its files in this folder. They become the real ones once `FORMAT` names their
/// version.
const MIGRATED: &str = "migrated";
/// A host that is being refilled keeps its old files here, as a data folder of their own.
const SET_ASIDE: &str = "set-aside";
/// If this folder exists at a start, the state and the log are moved into it.
const SETTING_ASIDE: &str = "set-aside.new";

/// An open data folder. No other process can open it while this lives.
pub struct DataFolder {
    path: PathBuf,
    format: u32,
    _lock: File,
}

/// Counts it as a success if the file or the folder was not there.
pub fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

/// Removes a folder whose content is of no more use. The host starts even if that fails.
fn discard_folder(path: &Path) {
    if let Err(cause) = unless_missing(fs::remove_dir_all(path)) {
        tracing::warn!(?path, %cause, "a folder could not be removed");
    }
}

fn write_format(folder: &Path) -> io::Result<()> {
    write_atomically(&folder.join(FORMAT), format!("{FORMAT_VERSION}\n").as_bytes(), 0o644)
}

fn refusal(folder: &Path, why: &str) -> StoreError {
    StoreError::Refused(format!("the data folder {} {why}", folder.display()))
}

fn unusable(folder: &Path, cause: io::Error) -> StoreError {
    let advice = match cause.kind() {
        ErrorKind::PermissionDenied => "; it and all in it must belong to the user that runs d1cn",
        _ => "",
    };
    refusal(folder, &format!("cannot be used: {cause}{advice}"))
}

/// The state file's own header shows its format too, which helps if `FORMAT` is damaged.
fn has_state_of_current_format(folder: &Path) -> bool {
    Disk::is_state_file(&folder.join(STATE))
}

/// Reads the folder's format version, and refuses one that this build cannot read. `None` means
/// that `FORMAT` should be written: the folder is new, or its state file shows the current format.
fn read_format(folder: &Path) -> Result<Option<u32>> {
    let stated = match fs::read(folder.join(FORMAT)) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).trim().parse::<u32>().ok(),
        Err(cause) if cause.kind() == ErrorKind::NotFound => None,
        Err(cause) => return Err(unusable(folder, cause)),
    };
    match stated {
        Some(OLDEST_FORMAT..=FORMAT_VERSION) => Ok(stated),
        Some(other) => Err(unsupported_format(folder, other)),
        None if has_state_of_current_format(folder) => Ok(None),
        None if folder.join(FORMAT).exists() => {
            Err(refusal(folder, "has an unreadable FORMAT file"))
        }
        None if folder.join(STATE).exists() => Err(refusal(folder, "has lost its FORMAT file")),
        None => Ok(None),
    }
}

fn unsupported_format(folder: &Path, format: u32) -> StoreError {
    let advice =
        if format > FORMAT_VERSION { "run a newer d1cn on it" } else { "no d1cn wrote it" };
    let mut why = format!(
        "has format version {format}, and this d1cn reads {OLDEST_FORMAT} to {FORMAT_VERSION}: {advice}"
    );
    if has_state_of_current_format(folder) {
        why += &format!("; if the file FORMAT is damaged, write {FORMAT_VERSION} in it");
    }
    refusal(folder, &why)
}

/// Takes the folder's lock, which is held until the returned file is closed.
fn lock(folder: &Path) -> Result<File> {
    let opened = File::options().create(true).append(true).open(folder.join("lock"));
    let file = opened.map_err(|cause| unusable(folder, cause))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            let why = "is in use by another process: stop that one, or set another data_dir";
            Err(refusal(folder, why))
        }
        Err(TryLockError::Error(cause)) => Err(unusable(folder, cause)),
    }
}

impl DataFolder {
    /// Creates the folder if it is missing. A folder of an older format is opened too, and must
    /// then be migrated.
    pub fn open(path: &Path) -> Result<Self> {
        let io_failed = |cause| unusable(path, cause);
        // The format is checked before the lock too, since a folder that is refused must not even
        // get a lock file.
        read_format(path)?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(io_failed)?;
        let lock = lock(path)?;
        let stated = read_format(path)?;
        if stated.is_none() {
            write_format(path).map_err(io_failed)?;
        }
        let format = stated.unwrap_or(FORMAT_VERSION);
        let mut folder = Self { path: path.to_owned(), format, _lock: lock };
        folder.recover().map_err(io_failed)?;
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
        discard_folder(&self.scratch());
        fs::create_dir_all(self.scratch())?;
        if !self.state_file().exists() {
            // A search index without a state file was built from some other state.
            discard_folder(&self.index());
            discard_folder(&self.superseded_index());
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

    /// Whether the folder once had a state and a log, and has neither them nor files set aside.
    pub fn has_lost_its_data(&self) -> bool {
        self.path.join(USED).exists() && !self.holds_data() && self.files_set_aside().is_none()
    }

    /// Lets `has_lost_its_data` notice a later loss. Call this once the state and the log are on
    /// the disk.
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

    /// The search index that answers while a new one is being built.
    pub fn superseded_index(&self) -> PathBuf {
        self.path.join("index.old")
    }

    /// The folder for downloads and snapshots under way. It is on the same disk as the state, and
    /// is emptied at each start.
    pub fn scratch(&self) -> PathBuf {
        self.path.join("tmp")
    }

    /// Durably renames `file` to be the state file, in place of any that is there.
    pub fn adopt_state_file(&self, file: &Path) -> io::Result<()> {
        fs::rename(file, self.state_file())?;
        self.sync()
    }

    /// Makes the names of the folder's files durable.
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

    /// Writing `FORMAT` commits the migration. After a crash before that, the next start drops the
    /// migrated files, and after a later crash it moves them into place.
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
