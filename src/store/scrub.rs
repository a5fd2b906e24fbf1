//! Reads through the state file, to find damage in the rows that nobody asks for.
//!
//! The scrub opens the file a second time, because the store's own cache would answer in place of
//! the disk. It follows the tables and not the blocks, because a crash leaves free blocks without a
//! checksum.

use super::disk::Access;
use super::error::Result;
use super::file::SavedRows;
use super::key::Key;
use super::rows::Rows;
use super::{Store, schema};
use crate::model::tables::Table;

const CACHE_BYTES: usize = 1 << 20;
/// A row counts as at least this many bytes, since a small row takes more time than its size
/// suggests.
const MIN_ROW_BYTES: usize = 64;

/// The next row to read.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ScrubPosition {
    /// An index into `Table::ALL`.
    table: usize,
    key: Key,
}

impl Store {
    /// Blocks. Verifies about `bytes` of rows, and says where to go on unless that was the end.
    pub fn scrub(&self, mut next: ScrubPosition, bytes: usize) -> Result<Option<ScrubPosition>> {
        let open = || SavedRows::open(&self.0.file, Access::Read, CACHE_BYTES, self.alarm());
        // While this snapshot lives, later commits do not reuse the pages that the scrub reads.
        let (_snapshot, opened) = self.0.state.between_saves(open);
        let file = opened?;
        let mut bytes_left = bytes;
        while let Some(&table) = Table::ALL.get(next.table) {
            let mut stopped_at = None;
            let scanned = file.scan(table, &next.key, None, &mut |key, value| {
                schema::verify(table, key, value)?;
                bytes_left = bytes_left.saturating_sub(MIN_ROW_BYTES.max(key.len() + value.len()));
                if bytes_left == 0 {
                    stopped_at = Some(Key::after(key));
                }
                Ok(stopped_at.is_none())
            });
            self.alarm().watch(scanned)?;
            if let Some(key) = stopped_at {
                return Ok(Some(ScrubPosition { key, ..next }));
            }
            next = ScrubPosition { table: next.table + 1, key: Key::default() };
        }
        Ok(None)
    }
}
