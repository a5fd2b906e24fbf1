//! What search indexes follow: each record once, in the order of its latest change.
//! Nothing expires here, so reading from the start is a rebuild.

use super::error::Result;
use super::key::{KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::record::Record;
use crate::model::tables::Table;
use crate::types::Pid;

impl View<'_> {
    /// Changes count from 1, and have the same numbers on every host.
    pub fn last_change(&self) -> Result<u64> {
        self.0.last_key(Table::Changes, None)?.map_or(Ok(0), |key| KeyReader(&key.0).number())
    }

    fn numbered_rows(&self, table: Table, after: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
        let from = key().number(after.saturating_add(1));
        self.collect((table, &key()), Some(&from), limit, |key, row| {
            Ok((KeyReader(key).number()?, decode(row)?))
        })
    }

    /// Each with its number and its record's row.
    pub fn changes_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
        self.numbered_rows(Table::Changes, number, limit)
    }

    /// Those of them whose object may have been closed to someone.
    pub fn restrictions_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
        self.numbered_rows(Table::Restrictions, number, limit)
    }

    /// The object that was registered first. A record never leaves its row.
    pub fn first_pid(&self) -> Result<Option<Pid>> {
        Ok(self.get::<Record>(Table::Records, &key().number(0))?.map(|record| record.meta.pid))
    }

    /// The row of a pid, or those of all versions in a series.
    pub fn rows_named(&self, id: &Pid) -> Result<Vec<u64>> {
        let versions = self.versions_of(id)?;
        let pids = versions.iter().map(|version| &version.pid).chain([id]);
        pids.filter_map(|pid| self.row_of(pid).transpose()).collect()
    }
}
