//! Reads the list of changes that the search indexes follow.
//!
//! It names each record once, in the order of the records' latest changes. Nothing in it expires,
//! so reading it from the start rebuilds an index.

use serde::de::DeserializeOwned;

use super::error::Result;
use super::key::{KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::record::Record;
use crate::model::tables::Table;
use crate::types::Pid;

impl View<'_> {
    /// The number of the newest change, or 0 before the first. Changes count from 1, and have the
    /// same numbers on every host.
    pub fn last_change(&self) -> Result<u64> {
        match self.0.last_key(Table::Changes, None)? {
            Some(last) => KeyReader(&last.0).number(),
            None => Ok(0),
        }
    }

    /// Reads up to `limit` rows after a number, from a table whose keys are numbers.
    pub(super) fn numbered_rows<T: DeserializeOwned>(
        &self,
        table: Table,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(u64, T)>> {
        let from = key().number(after.saturating_add(1));
        self.collect(table, &key(), Some(&from), limit, |key, value| {
            Ok((KeyReader(key).number()?, decode(value)?))
        })
    }

    /// Up to `limit` changes after this number, each as its own number and its record's row.
    pub fn changes_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
        self.numbered_rows(Table::Changes, number, limit)
    }

    /// Like `changes_after`, but only the changes of objects that may have been closed to someone.
    pub fn restrictions_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, u64)>> {
        self.numbered_rows(Table::Restrictions, number, limit)
    }

    /// The object that was registered first. The answer is stable, since a record never leaves its
    /// row.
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
