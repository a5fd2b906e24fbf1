//! The rows in the state file, as one redb commit left them.

use std::io::{self, ErrorKind};
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition,
};

use super::damage::{Alarm, outside_redb};
use super::disk::Disk;
use super::error::{Result, StoreError};
use super::key::Key;
use super::layer::Layer;
use super::overlay::Overlay;
use super::row_sums::RowSum;
use super::rows::{Bytes, KeyVisitor, Rows};
use crate::model::tables::Table;

/// It differs from host to host, so it is kept apart from the rows, which do not.
const STAMP: TableDefinition<'_, (), (u64, u64)> = TableDefinition::new("log_stamp");

/// By the table's name.
const ROW_SUMS: TableDefinition<'_, &str, u64> = TableDefinition::new("row_sums");

/// The log that a state file belongs with, and how far that log was written when the file was saved.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LogStamp {
    pub log: u64,
    pub position: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Access {
    Write,
    /// Commits are kept in memory, and the file stays as it is.
    Read,
}

/// While it lives, the file does not reuse the pages that later commits free.
pub struct SavedRows {
    /// In the order of `Table::ALL`.
    tables: Vec<ReadOnlyTable<Bytes, Bytes>>,
    sums: Vec<RowSum>,
    /// Absent until a host has started on the file.
    pub stamp: Option<LogStamp>,
    file: Arc<OpenFile>,
}

struct OpenFile {
    database: Option<Database>,
    alarm: Alarm,
    is_closing: Arc<AtomicBool>,
}

/// Closing commits once more, which may meet damage.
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
        let damaged = |cause: &dyn std::fmt::Display| {
            StoreError::Damaged(format!("{}: {cause}", path.display()))
        };
        let open = || {
            let disk = match Disk::open(path, access == Access::Write) {
                Ok(disk) => disk,
                Err(cause) if cause.kind() == ErrorKind::InvalidData => {
                    return Err(damaged(&cause));
                }
                Err(cause) => {
                    return Err(StoreError::Refused(format!("{}: {cause}", path.display())));
                }
            };
            let is_closing = Arc::<AtomicBool>::default();
            let database = match access {
                Access::Write => database(disk, cache_bytes)?,
                Access::Read => {
                    let overlay = Overlay::over(disk, is_closing.clone());
                    database(overlay.map_err(io::Error::other)?, cache_bytes)?
                }
            };
            let file = OpenFile { database: Some(database), alarm: alarm.clone(), is_closing };
            let file = Arc::new(file);
            match Self::read(file.clone()) {
                // A later cluster version may have more tables than the one that made the file.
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
            // Otherwise a start after a crash would read the whole file. It also makes redb sync its
            // pages before its header, which the checksums in `disk` rely on.
            writing.set_quick_repair(true);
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
            drop(sums);
            let mut stamps = writing.open_table(STAMP)?;
            if let Some(LogStamp { log, position }) = stamp {
                stamps.insert((), (log, position))?;
            }
            drop(stamps);
            writing.commit()?;
            Self::read(file.clone())
        })
    }

    fn read(file: Arc<OpenFile>) -> Result<Self> {
        let reading = file.database()?.begin_read()?;
        let tables = Table::ALL.iter().map(|table| Ok(reading.open_table(table.definition())?));
        let tables = tables.collect::<Result<_>>()?;
        let sums = reading.open_table(ROW_SUMS)?;
        let sums = Table::ALL.iter().map(|table| sum_of(&sums, *table)).collect::<Result<_>>()?;
        let stamp = ReadableTable::get(&reading.open_table(STAMP)?, ())?.map(|it| it.value());
        Ok(Self {
            tables,
            sums,
            stamp: stamp.map(|(log, position)| LogStamp { log, position }),
            file,
        })
    }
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
                let (key, value) = (key.value(), value.value());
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
