//! Reading the state file through, to find damage in the rows that nobody asks for.
//!
//! The scrub opens the file a second time, because the store's own cache would answer for the disk.
//! It follows the tables instead of the blocks, because a crash leaves free blocks without a checksum.

use super::error::Result;
use super::file::{Access, SavedRows};
use super::key::Key;
use super::rows::Rows;
use super::{Store, schema};
use crate::model::tables::Table;

const CACHE_BYTES: usize = 1 << 20;
/// What a row counts as at least, since a small one takes more time than its bytes.
const MIN_ROW_BYTES: usize = 64;

/// The next row to read.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ScrubPosition {
    table: usize,
    key: Key,
}

impl Store {
    /// Blocks. Verifies about `bytes` of rows, and says where to go on unless that was the end.
    pub fn scrub(&self, mut next: ScrubPosition, bytes: usize) -> Result<Option<ScrubPosition>> {
        let open = || SavedRows::open(&self.0.file, Access::Read, CACHE_BYTES, self.alarm());
        let (_keeps_its_pages, file) = self.0.state.between_saves(open);
        let (file, mut bytes_left) = (file?, bytes);
        while let Some(&table) = Table::ALL.get(next.table) {
            let mut stopped_at = None;
            self.alarm().watch(file.scan(table, &next.key, None, &mut |key, value| {
                schema::verify(table, key, value)?;
                bytes_left = bytes_left.saturating_sub(MIN_ROW_BYTES.max(key.len() + value.len()));
                if bytes_left == 0 {
                    stopped_at = Some(Key::after(key));
                }
                Ok(stopped_at.is_none())
            }))?;
            if let Some(key) = stopped_at {
                return Ok(Some(ScrubPosition { key, ..next }));
            }
            next = ScrubPosition { table: next.table + 1, key: Key::default() };
        }
        Ok(None)
    }
}
