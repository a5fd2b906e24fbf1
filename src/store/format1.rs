//! Reads what format 1 wrote: plain redb files, rows without a version, and commands without
//! bounds.
//!
//! Its rows and operations are those of cluster version 1. Whoever changes one of those types must
//! leave a copy of the old type here.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use redb::{BackendError, Database, ReadableDatabase, ReadableTableMetadata, StorageBackend};
use serde::Deserialize;

use super::damage::Alarm;
use super::error::{Result, StoreError};
use super::file::LogStamp;
use super::loader::Loader;
use super::overlay::Overlay;
use crate::model::command::{Command, EncodedCommand, Fence, Op};
use crate::model::tables::Table;
use crate::rules::nodes::registration::check_schedule;
use crate::types::{RequestId, Timestamp};

const CACHE_BYTES: usize = 16 << 20;
/// The version that a row of format 1 has in format 2.
const FIRST_ROW_VERSION: u8 = 1;

/// A plain file as a backend for redb, to lie below an `Overlay`.
#[derive(Debug)]
struct ReadOnlyFile(File);

impl StorageBackend for ReadOnlyFile {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, _: u64) -> std::result::Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, _: u64, _: &[u8]) -> std::result::Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }
}

/// Blocks. Opens a file of format 1 and leaves it unchanged, so that the release that wrote it can
/// still open it. The file is verified first, since damage that was copied would get valid
/// checksums.
pub fn open(path: &Path) -> Result<Database> {
    let in_file = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
    let file = File::open(path).map_err(|cause| StoreError::Refused(in_file(&cause)))?;
    if file.metadata()?.len() == 0 {
        return Err(StoreError::Damaged(in_file(&"it is empty")));
    }
    let overlay =
        Overlay::over(ReadOnlyFile(file), Default::default()).map_err(io::Error::other)?;
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    let open = || Ok(builder.create_with_backend(overlay)?);
    Alarm::default().guard(open).map_err(|cause| match cause {
        StoreError::Disk(cause) => StoreError::Damaged(in_file(&cause)),
        _ => StoreError::Damaged(in_file(&"it cannot be read")),
    })
}

/// Puts the row version in front of a value. An empty value has none.
fn with_version(value: &[u8]) -> Vec<u8> {
    if value.is_empty() { Vec::new() } else { [&[FIRST_ROW_VERSION], value].concat() }
}

/// A value as format 2 stores it. Chunks are not encoded values, so they get no version.
pub(super) fn upgrade_value(table: Table, value: &[u8]) -> Vec<u8> {
    if table == Table::Chunks { value.to_vec() } else { with_version(value) }
}

/// Blocks. Writes the rows of `old` to a new state file. After each row, `progress` gets the number
/// of rows copied and their total.
pub fn copy_state(
    old: &Database,
    path: &Path,
    stamp: Option<LogStamp>,
    mut progress: impl FnMut(u64, u64),
) -> Result<()> {
    let reading = old.begin_read()?;
    let mut tables = Vec::new();
    let mut total = 0;
    for &table in Table::ALL {
        match reading.open_table(table.definition()) {
            Ok(rows) => {
                total += rows.len()?;
                tables.push((table, rows));
            }
            Err(redb::TableError::TableDoesNotExist(_)) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    let mut loader = Loader::create(path)?;
    let mut done = 0;
    for (table, rows) in tables {
        for row in redb::ReadableTable::iter(&rows)? {
            let (key, value) = row?;
            loader.add(table, key.value(), &upgrade_value(table, value.value()))?;
            done += 1;
            progress(done, total);
        }
    }
    loader.finish(stamp)
}

/// A command as the log of format 1 holds it.
#[derive(Deserialize)]
pub struct OldCommand {
    request_id: Option<RequestId>,
    at: Timestamp,
    fence: Option<Fence>,
    op: Op,
}

impl OldCommand {
    /// Returns `None` for a registration with a bad schedule. Format 1 refused that inside `apply`,
    /// without writing anything. Format 2 refuses it before the log, so its `apply` must not see
    /// one.
    pub fn upgrade(self) -> Option<EncodedCommand> {
        let op = match self.op {
            Op::Register { node, .. } | Op::UpdateNode { node, .. }
                if check_schedule(&node).is_err() =>
            {
                return None;
            }
            Op::Mark { name, value } => Op::Mark { name, value: with_version(&value) },
            Op::SwapMark { name, was, value } => Op::SwapMark {
                name,
                was: was.as_deref().map(with_version),
                value: with_version(&value),
            },
            unchanged => unchanged,
        };
        let command = Command {
            request_id: self.request_id,
            at: self.at,
            bounds: None,
            fence: self.fence,
            op,
        };
        Some(EncodedCommand::unchecked(&command))
    }
}
