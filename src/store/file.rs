//! The rows in the state file, as one redb commit left them.

use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable};

use super::Result;
use super::disk::Disk;
use super::key::Key;
use super::layer::Layer;
use super::rows::{Bytes, Rows, Table, Visitor};

/// While it lives, the file does not reuse the pages that later commits free.
pub struct Saved {
    /// In the order of `Table::ALL`.
    tables: Vec<ReadOnlyTable<Bytes, Bytes>>,
    database: Arc<Database>,
}

impl Saved {
    /// Blocks. Makes the file and its tables if they are missing.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self> {
        let database = Database::builder()
            .set_cache_size(cache_bytes)
            .create_with_backend(Disk::open(path)?)?;
        Self::commit(Arc::new(database), &Layer::default())
    }

    /// Blocks. Writes a layer to the file, durably.
    pub fn with(&self, layer: &Layer) -> Result<Self> {
        Self::commit(self.database.clone(), layer)
    }

    fn commit(database: Arc<Database>, layer: &Layer) -> Result<Self> {
        let mut writing = database.begin_write()?;
        // Otherwise a start after a crash would read the whole file.
        writing.set_quick_repair(true);
        for &table in Table::ALL {
            let mut rows = writing.open_table(table.definition())?;
            for (key, value) in layer.writes(table) {
                match value {
                    Some(value) => rows.insert(key, value)?,
                    None => rows.remove(key)?,
                };
            }
        }
        writing.commit()?;
        let reading = database.begin_read()?;
        let tables = Table::ALL.iter().map(|table| Ok(reading.open_table(table.definition())?));
        Ok(Self { tables: tables.collect::<Result<_>>()?, database })
    }
}

fn up_to(end: Option<&Key>) -> Bound<&[u8]> {
    end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.0.as_slice()))
}

impl Rows for Saved {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        let found = ReadableTable::get(&self.tables[table as usize], key.0.as_slice())?;
        Ok(found.map(|value| value.value().to_vec()))
    }

    fn scan(&self, table: Table, from: &Key, to: Option<&Key>, visit: Visitor<'_>) -> Result<()> {
        if to.is_some_and(|to| to <= from) {
            return Ok(());
        }
        let range = (Bound::Included(from.0.as_slice()), up_to(to));
        for row in ReadableTable::range(&self.tables[table as usize], range)? {
            let (key, value) = row?;
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }

    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>> {
        let range = (Bound::Unbounded, up_to(before));
        let last = ReadableTable::range(&self.tables[table as usize], range)?.next_back();
        Ok(last.transpose()?.map(|(key, _)| Key(key.value().to_vec())))
    }
}
