//! Reads and commits the rows in the state file. `SavedRows` shows them as one redb commit left
//! them.

use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
    WriteTransaction,
};

use super::damage::{Alarm, outside_redb};
use super::disk::{Access, Disk};
use super::error::{Result, StoreError};
use super::key::Key;
use super::layer::Layer;
use super::overlay::Overlay;
use super::row_sums::RowSum;
use super::rows::{Bytes, KeyVisitor, Rows};
use crate::model::tables::Table;

/// Holds the `LogStamp`. The stamp differs from host to host, so it is kept apart from the rows,
/// which are the same on every host.
const STAMP: TableDefinition<'_, (), (u64, u64)> = TableDefinition::new("log_stamp");

/// Holds each table's `RowSum`, under the table's name.
const ROW_SUMS: TableDefinition<'_, &str, u64> = TableDefinition::new("row_sums");

/// The log that a state file belongs with, and how far that log was written when the file was
/// saved.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LogStamp {
    pub log: u64,
    pub position: u64,
}

/// The rows as of one commit. While this lives, the file does not reuse the pages that later
/// commits free.
pub struct SavedRows {
    /// This and `sums` are in the order of `Table::ALL`.
    tables: Vec<ReadOnlyTable<Bytes, Bytes>>,
    sums: Vec<RowSum>,
    /// Absent until a host has started on the file.
    pub stamp: Option<LogStamp>,
    file: Arc<OpenFile>,
}

/// The database that all `SavedRows` of one file share.
struct OpenFile {
    /// Absent only while this is being dropped.
    database: Option<Database>,
    alarm: Alarm,
    /// Shared with the `Overlay`, if the file is opened only for reading.
    is_closing: Arc<AtomicBool>,
}

/// redb commits once more when it closes a database, and may meet damage then.
impl Drop for OpenFile {
    fn drop(&mut self) {
        self.is_closing.store(true, Relaxed);
        let database = self.database.take();
        let _ = Alarm::default().guard(|| {
            drop(database);
            Ok(())
        });
    }
}

impl OpenFile {
    /// Call this inside `Alarm::guard`.
    fn open(path: &Path, access: Access, cache_bytes: usize, alarm: &Alarm) -> Result<Self> {
        let disk = Disk::open(path, access).map_err(|cause| {
            let detail = format!("{}: {cause}", path.display());
            match cause.kind() {
                ErrorKind::InvalidData => StoreError::Damaged(detail),
                _ => StoreError::Refused(detail),
            }
        })?;
        let is_closing = Arc::<AtomicBool>::default();
        let database = match access {
            Access::Write => database(disk, cache_bytes)?,
            Access::Read => {
                let overlay = Overlay::over(disk, is_closing.clone()).map_err(io::Error::other)?;
                database(overlay, cache_bytes)?
            }
        };
        Ok(Self { database: Some(database), alarm: alarm.clone(), is_closing })
    }

    fn database(&self) -> Result<&Database> {
        self.database.as_ref().ok_or_else(|| StoreError::Refused("the store is closed".into()))
    }
}

fn database(backend: impl StorageBackend, cache_bytes: usize) -> Result<Database> {
    Ok(Database::builder().set_cache_size(cache_bytes).create_with_backend(backend)?)
}

impl SavedRows {
    /// Blocks. A crash may leave the file half made, so make it in the scratch folder.
    pub fn create(path: &Path, cache_bytes: usize) -> Result<Self> {
        let alarm = Alarm::default();
        let database = alarm.guard(|| database(Disk::create(path)?, cache_bytes))?;
        let file = OpenFile { database: Some(database), alarm, is_closing: Arc::default() };
        Self::commit(Arc::new(file), &Layer::default(), None)
    }

    /// Blocks.
    pub fn open(path: &Path, access: Access, cache_bytes: usize, alarm: &Alarm) -> Result<Self> {
        let open = || {
            let file = Arc::new(OpenFile::open(path, access, cache_bytes, alarm)?);
            match Self::read(file.clone()) {
                // A later cluster version may have more tables than the one that made the file. A
                // commit creates those that are missing.
                Err(StoreError::Disk(redb::Error::TableDoesNotExist(_))) => {
                    Self::commit(file, &Layer::default(), None)
                }
                outcome => outcome,
            }
        };
        alarm.watch(alarm.guard(open))
    }

    /// Blocks. Writes a layer to the file, durably. Without a `stamp`, the earlier one stays.
    pub fn commit_layer(&self, layer: &Layer, stamp: Option<LogStamp>) -> Result<Self> {
        Self::commit(self.file.clone(), layer, stamp)
    }

    fn commit(file: Arc<OpenFile>, layer: &Layer, stamp: Option<LogStamp>) -> Result<Self> {
        file.alarm.guard(|| {
            let mut writing = file.database()?.begin_write()?;
            // Without quick repair, a start after a crash would read the whole file. It also makes
            // redb sync its pages before its header, which the checksums in `disk` rely on.
            writing.set_quick_repair(true);
            write_layer(&writing, layer)?;
            write_stamp(&writing, stamp)?;
            writing.commit()?;
            Self::read(file.clone())
        })
    }

    fn read(file: Arc<OpenFile>) -> Result<Self> {
        let reading = file.database()?.begin_read()?;
        let mut tables = Vec::with_capacity(Table::ALL.len());
        for table in Table::ALL {
            tables.push(reading.open_table(table.definition())?);
        }
        let stored_sums = reading.open_table(ROW_SUMS)?;
        let sums =
            Table::ALL.iter().map(|table| sum_of(&stored_sums, *table)).collect::<Result<_>>()?;
        let stamp = ReadableTable::get(&reading.open_table(STAMP)?, ())?.map(|stored| {
            let (log, position) = stored.value();
            LogStamp { log, position }
        });
        Ok(Self { tables, sums, stamp, file })
    }
}

/// Writes a layer's rows and updates each table's sum. Creates any table that is missing.
fn write_layer(writing: &WriteTransaction, layer: &Layer) -> Result<()> {
    let mut sums = writing.open_table(ROW_SUMS)?;
    for &table in Table::ALL {
        let mut rows = writing.open_table(table.definition())?;
        let before = sum_of(&sums, table)?;
        let mut sum = before;
        for (key, value) in layer.writes(table) {
            let replaced = match value {
                Some(value) => {
                    sum.add(key, value);
                    rows.insert(key, value)?
                }
                None => rows.remove(key)?,
            };
            if let Some(replaced) = replaced {
                sum.remove(key, replaced.value());
            }
        }
        if sum != before {
            sums.insert(table.as_str(), sum.0)?;
        }
    }
    Ok(())
}

/// Opens the stamp's table even without a stamp, because that creates the table in a new file.
fn write_stamp(writing: &WriteTransaction, stamp: Option<LogStamp>) -> Result<()> {
    let mut stamps = writing.open_table(STAMP)?;
    if let Some(LogStamp { log, position }) = stamp {
        stamps.insert((), (log, position))?;
    }
    Ok(())
}

fn sum_of(sums: &impl ReadableTable<&'static str, u64>, table: Table) -> Result<RowSum> {
    Ok(RowSum(sums.get(table.as_str())?.map_or(0, |sum| sum.value())))
}

fn up_to(end: Option<&Key>) -> Bound<&[u8]> {
    end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.0.as_slice()))
}

impl Rows for SavedRows {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        self.file.alarm.guard(|| {
            let found = ReadableTable::get(&self.tables[table as usize], key.0.as_slice())?;
            Ok(found.map(|value| value.value().to_vec()))
        })
    }

    /// A scan of a whole table that runs to its end also verifies the table's sum.
    fn scan(
        &self,
        table: Table,
        from: &Key,
        to: Option<&Key>,
        visit: KeyVisitor<'_>,
    ) -> Result<()> {
        if to.is_some_and(|to| to <= from) {
            return Ok(());
        }
        let range = (Bound::Included(from.0.as_slice()), up_to(to));
        let is_whole_table = from.0.is_empty() && to.is_none();
        self.file.alarm.guard(|| {
            let mut sum = RowSum::default();
            for row in ReadableTable::range(&self.tables[table as usize], range)? {
                let (key, value) = row?;
                let key = key.value();
                let value = value.value();
                if !outside_redb(|| visit(key, value))? {
                    return Ok(());
                }
                if is_whole_table {
                    sum.add(key, value);
                }
            }
            if is_whole_table && sum != self.sums[table as usize] {
                let detail =
                    format!("the table {table} does not hold the rows that were written to it");
                return self.file.alarm.watch(Err(StoreError::Damaged(detail)));
            }
            Ok(())
        })
    }

    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>> {
        let range = (Bound::Unbounded, up_to(before));
        self.file.alarm.guard(|| {
            let last = ReadableTable::range(&self.tables[table as usize], range)?.next_back();
            Ok(last.transpose()?.map(|(key, _)| Key(key.value().to_vec())))
        })
    }
}
