//! Looking up single things. Lists and queues are in the files beside this one.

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

#[derive(Clone, Copy)]
pub struct View<'a>(pub(super) &'a dyn Rows);

impl View<'_> {
    pub(super) fn get<T: DeserializeOwned>(&self, table: Table, key: &Key) -> Result<Option<T>> {
        self.0.get(table, key)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub(super) fn each_under(
        &self,
        table: Table,
        prefix: &Key,
        visit: KeyVisitor<'_>,
    ) -> Result<()> {
        self.0.scan(table, prefix, prefix.past_prefix().as_ref(), visit)
    }

    /// Up to `limit` rows from `from` on that start with `prefix`, each made into a value.
    pub(super) fn collect<T>(
        &self,
        (table, prefix): (Table, &Key),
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

    pub fn row_of(&self, pid: &Pid) -> Result<Option<u64>> {
        self.get(Table::Pids, &key().name(pid.as_str()))
    }

    pub fn record_at(&self, row: u64) -> Result<Record> {
        let found = self.get(Table::Records, &key().number(row))?;
        found.ok_or_else(|| StoreError::Damaged(format!("an index names the missing record {row}")))
    }

    /// Tombstones included.
    pub fn record(&self, pid: &Pid) -> Result<Option<Record>> {
        self.row_of(pid)?.map(|row| self.record_at(row)).transpose()
    }

    pub fn versions_of(&self, series: &Pid) -> Result<Vec<SeriesVersion>> {
        let prefix = key().name(series.as_str());
        self.collect((Table::Series, &prefix), None, usize::MAX, |_, value| decode(value))
    }

    pub fn is_series(&self, id: &Pid) -> Result<bool> {
        let prefix = key().name(id.as_str());
        Ok(!self.collect((Table::Series, &prefix), None, 1, |_, _| Ok(()))?.is_empty())
    }

    pub fn head_of(&self, series: &Pid) -> Result<Option<Record>> {
        let versions = self.versions_of(series)?;
        let mut registered = std::collections::BTreeSet::new();
        for next in versions.iter().filter_map(|version| version.obsoleted_by.as_ref()) {
            registered.extend(self.row_of(next)?.map(|_| next));
        }
        let head = series::head(&versions, |pid| registered.contains(pid));
        Ok(head.map(|pid| self.record(pid)).transpose()?.flatten())
    }

    /// What speaks against `successor` obsoleting `pid`, going by the records around them.
    pub fn flaw_in_succession(&self, pid: &Pid, successor: &Pid) -> Result<Option<&'static str>> {
        const MAX_CHAIN_LENGTH: usize = 10_000;
        if self.is_series(successor)? {
            return Ok(Some("is a seriesId"));
        }
        let mut next = self.record(successor)?.map(|record| record.meta);
        if next.as_ref().is_some_and(|it| it.obsoletes.as_ref().is_some_and(|other| other != pid)) {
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
        self.collect((Table::FetchStates, &prefix), from.as_ref(), limit, |key, value| {
            Ok((KeyReader(&key[prefix.0.len()..]).name()?, decode(value)?))
        })
    }

    pub fn reservation(&self, id: &Pid, now: Timestamp) -> Result<Option<Reservation>> {
        let found: Option<Reservation> = self.get(Table::Reservations, &key().name(id.as_str()))?;
        Ok(found.filter(|reservation| now < reservation.expires))
    }

    /// What came of a command that has been applied before.
    pub fn receipt(&self, request_id: RequestId) -> Result<Option<Receipt>> {
        self.get(Table::Receipts, &key().request(request_id))
    }
}
