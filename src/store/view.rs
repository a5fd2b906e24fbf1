//! `View` is the typed way to read the store, and this file has its lookups of single things.
//!
//! The files beside this one add its lists and queues.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::error::{Result, StoreError};
use super::key::{Key, KeyReader, key};
use super::rows::{KeyVisitor, Rows, decode};
use crate::model::command::Receipt;
use crate::model::fetch::FetchState;
use crate::model::marks::{APPLIED, Applied};
use crate::model::record::Record;
use crate::model::reservation::Reservation;
use crate::model::series::SeriesVersion;
use crate::model::tables::Table;
use crate::rules::object::series;
use crate::types::{NodeId, Pid, RequestId, Timestamp};

/// Read access to one consistent state of the rows.
#[derive(Clone, Copy)]
pub struct View<'a>(pub(super) &'a dyn Rows);

impl View<'_> {
    pub(super) fn get<T: DeserializeOwned>(&self, table: Table, key: &Key) -> Result<Option<T>> {
        self.0.get(table, key)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// Visits the rows whose keys start with `prefix`, in order.
    pub(super) fn each_under(
        &self,
        table: Table,
        prefix: &Key,
        visit: KeyVisitor<'_>,
    ) -> Result<()> {
        self.0.scan(table, prefix, prefix.past_prefix().as_ref(), visit)
    }

    /// Makes a value of every row whose key starts with `prefix`.
    pub(super) fn collect_all<T>(
        &self,
        table: Table,
        prefix: &Key,
        read: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.collect(table, prefix, None, usize::MAX, read)
    }

    /// Makes a value of up to `limit` rows whose keys start with `prefix`, beginning at `from`.
    pub(super) fn collect<T>(
        &self,
        table: Table,
        prefix: &Key,
        from: Option<&Key>,
        limit: usize,
        mut read: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        let from = from.map_or(prefix, |from| from.max(prefix));
        self.0.scan(table, from, prefix.past_prefix().as_ref(), &mut |key, value| {
            if found.len() < limit {
                found.push(read(key, value)?);
            }
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }

    pub fn mark<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.get(Table::Marks, &key().name(name))
    }

    pub fn applied(&self) -> Result<Option<Applied>> {
        self.mark(APPLIED)
    }

    /// The row number of a pid's record.
    pub fn row_of(&self, pid: &Pid) -> Result<Option<u64>> {
        self.get(Table::Pids, &key().name(pid.as_str()))
    }

    /// The record in a row that an index names. If it is missing, the store is damaged.
    pub fn record_at(&self, row: u64) -> Result<Record> {
        let found = self.get(Table::Records, &key().number(row))?;
        found.ok_or_else(|| StoreError::Damaged(format!("an index names the missing record {row}")))
    }

    /// The record of a pid, even if the object has been deleted.
    pub fn record(&self, pid: &Pid) -> Result<Option<Record>> {
        self.row_of(pid)?.map(|row| self.record_at(row)).transpose()
    }

    pub fn versions_of(&self, series: &Pid) -> Result<Vec<SeriesVersion>> {
        let prefix = key().name(series.as_str());
        self.collect_all(Table::Series, &prefix, |_, value| decode(value))
    }

    pub fn is_series(&self, id: &Pid) -> Result<bool> {
        let prefix = key().name(id.as_str());
        let first_version = self.collect(Table::Series, &prefix, None, 1, |_, _| Ok(()))?;
        Ok(!first_version.is_empty())
    }

    /// The record that a series identifier resolves to.
    pub fn head_of(&self, series: &Pid) -> Result<Option<Record>> {
        let versions = self.versions_of(series)?;
        let mut registered = BTreeSet::new();
        for next in versions.iter().filter_map(|version| version.obsoleted_by.as_ref()) {
            if self.row_of(next)?.is_some() {
                registered.insert(next);
            }
        }
        match series::head(&versions, |pid| registered.contains(pid)) {
            Some(head) => self.record(head),
            None => Ok(None),
        }
    }

    /// Why `successor` may not obsolete `pid`, going by the records around them. The text continues
    /// a sentence about `successor`.
    pub fn why_cannot_obsolete(&self, pid: &Pid, successor: &Pid) -> Result<Option<&'static str>> {
        const MAX_CHAIN_LENGTH: usize = 10_000;
        if self.is_series(successor)? {
            return Ok(Some("is a seriesId"));
        }
        let mut next = self.record(successor)?.map(|record| record.meta);
        let predecessor = next.as_ref().and_then(|meta| meta.obsoletes.as_ref());
        if predecessor.is_some_and(|predecessor| predecessor != pid) {
            return Ok(Some("obsoletes another object"));
        }
        for _ in 0..MAX_CHAIN_LENGTH {
            match next.and_then(|meta| meta.obsoleted_by) {
                Some(later) if later == *pid => return Ok(Some("would close a cycle of versions")),
                Some(later) => next = self.record(&later)?.map(|record| record.meta),
                None => break,
            }
        }
        Ok(None)
    }

    pub fn fetch_state(&self, node: &NodeId, pid: &Pid) -> Result<FetchState> {
        let found = self.get(Table::FetchStates, &key().name(node.as_str()).name(pid.as_str()))?;
        Ok(found.unwrap_or_default())
    }

    /// A page of what is pending or refused at a node.
    pub fn fetch_states(
        &self,
        node: &NodeId,
        after: Option<&Pid>,
        limit: usize,
    ) -> Result<Vec<(Pid, FetchState)>> {
        let prefix = key().name(node.as_str());
        let from = after.map(|pid| Key::after(&prefix.clone().name(pid.as_str()).0));
        self.collect(Table::FetchStates, &prefix, from.as_ref(), limit, |key, value| {
            Ok((KeyReader(&key[prefix.0.len()..]).name()?, decode(value)?))
        })
    }

    /// The reservation of an identifier, unless it has lapsed by `now`.
    pub fn reservation(&self, id: &Pid, now: Timestamp) -> Result<Option<Reservation>> {
        let found: Option<Reservation> = self.get(Table::Reservations, &key().name(id.as_str()))?;
        Ok(found.filter(|reservation| now < reservation.expires))
    }

    /// What came of a command that has been applied before.
    pub fn receipt(&self, request_id: RequestId) -> Result<Option<Receipt>> {
        self.get(Table::Receipts, &key().request(request_id))
    }
}
