//! Makes a new state file from rows, in bounded memory, for snapshots, restores and migrations.

use std::path::Path;

use super::error::Result;
use super::file::{LogStamp, SavedRows};
use super::layer::Layer;
use super::schema;
use crate::model::tables::Table;

const BYTES_PER_COMMIT: usize = 16 << 20;
const CACHE_BYTES: usize = 32 << 20;

/// Gathers rows and commits them in batches. The file is of no use unless `finish` succeeds.
pub struct Loader {
    saved: SavedRows,
    layer: Layer,
}

impl Loader {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { saved: SavedRows::create(path, CACHE_BYTES)?, layer: Layer::default() })
    }

    /// Refuses a row that could not be read again.
    pub fn add(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        schema::verify(table, key, value)?;
        self.layer.set(table, key, Some(value));
        if self.layer.bytes() >= BYTES_PER_COMMIT {
            self.saved = self.saved.commit_layer(&std::mem::take(&mut self.layer), None)?;
        }
        Ok(())
    }

    pub fn finish(self, stamp: Option<LogStamp>) -> Result<()> {
        self.saved.commit_layer(&self.layer, stamp)?;
        Ok(())
    }
}
