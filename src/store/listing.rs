//! `listObjects`. Counts by date bucket make a total, or a page at any offset, cheap at any size.

use super::error::Result;
use super::index_entries::Row;
use super::key::{Key, KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::model::tables::Table;
use crate::rules::federation::Federation;
use crate::types::{FormatId, NodeId, ObjectInfo, ObjectList, Pid, Timestamp, Window};

/// Bytes of the date that name a bucket: 50 days, 4.7 hours and 66 seconds.
const LEVELS: [usize; 3] = [4, 5, 6];

#[derive(Debug, Clone, Default)]
pub struct ObjectQuery {
    pub window: Window,
    pub format: Option<FormatId>,
    /// A pid, or a series.
    pub identifier: Option<Pid>,
    pub authority: Option<NodeId>,
    pub start: u64,
    pub count: usize,
}

impl ObjectQuery {
    /// Whether the answer takes a pass over the whole window, rather than a look at the counts.
    pub fn needs_scan(&self, caller: &Caller) -> bool {
        let sees_a_counted_set = caller.is_admin || caller.subject.is_none();
        self.identifier.is_none()
            && (self.format.is_some() || self.authority.is_some() || !sees_a_counted_set)
    }
}

fn bucket(length: usize, date_key: &[u8]) -> Key {
    Key([&[length as u8], &date_key[..length.min(date_key.len())]].concat())
}

/// The buckets that a row of `ByDate` is counted in, and whether it counts as public.
pub(super) fn buckets_of(row: &Row) -> impl Iterator<Item = (Key, bool)> {
    let levels = LEVELS.into_iter().filter(|_| row.table == Table::ByDate);
    levels.map(|length| (bucket(length, &row.key.0), is_public(&row.value)))
}

fn is_public(value: &[u8]) -> bool {
    decode(value).unwrap_or(false)
}

/// Counts and finds among all objects, or the public ones.
struct Ranks<'a> {
    view: View<'a>,
    only_public: bool,
}

impl Ranks<'_> {
    fn weight(&self, bucket_value: &[u8]) -> Result<u64> {
        let (all, public): (i64, i64) = decode(bucket_value)?;
        Ok(if self.only_public { public } else { all }.unsigned_abs())
    }

    fn includes(&self, value: &[u8]) -> bool {
        !self.only_public || is_public(value)
    }

    fn before(&self, date: Timestamp) -> Result<u64> {
        let (limit, mut rank, mut shared) = (key().time(date), 0, 0);
        for length in LEVELS {
            let (from, to) = (bucket(length, &limit.0[..shared]), bucket(length, &limit.0));
            self.view.0.scan(Table::DateCounts, &from, Some(&to), &mut |_, value| {
                rank += self.weight(value)?;
                Ok(true)
            })?;
            shared = length;
        }
        self.view.0.scan(
            Table::ByDate,
            &Key(limit.0[..shared].to_vec()),
            Some(&limit),
            &mut |_, value| {
                rank += u64::from(self.includes(value));
                Ok(true)
            },
        )?;
        Ok(rank)
    }

    /// The rows of `count` objects from the one of this rank on.
    fn rows_from(&self, mut rank: u64, count: usize) -> Result<Vec<u64>> {
        let mut prefix = Vec::new();
        for length in LEVELS {
            self.view.each_under(
                Table::DateCounts,
                &bucket(length, &prefix),
                &mut |key, value| {
                    let (weight, holds_it) =
                        self.weight(value).map(|weight| (weight, rank < weight))?;
                    prefix = key[1..].to_vec();
                    rank -= if holds_it { 0 } else { weight };
                    Ok(!holds_it)
                },
            )?;
        }
        let mut rows = Vec::new();
        self.view.0.scan(Table::ByDate, &Key(prefix), None, &mut |key, value| {
            match rank {
                _ if !self.includes(value) => {}
                0 => rows.push(row_in(key)?),
                _ => rank -= 1,
            }
            Ok(rows.len() < count)
        })?;
        Ok(rows)
    }
}

fn row_in(date_key: &[u8]) -> Result<u64> {
    let mut parts = KeyReader(date_key);
    parts.time()?;
    parts.number()
}

impl View<'_> {
    /// Oldest first, and only what the caller may see.
    pub fn list_objects(
        &self,
        query: &ObjectQuery,
        caller: &Caller,
        federation: &Federation,
    ) -> Result<ObjectList> {
        let mut list = ObjectList { start: query.start, ..ObjectList::default() };
        let is_unfiltered = query.format.is_none() && query.authority.is_none();
        let is_wanted = |record: &Record| {
            query.format.as_ref().is_none_or(|format| record.meta.format == *format)
                && query.authority.as_ref().is_none_or(|node| record.is_authority(node))
                && query.window.contains(record.meta.modified.unwrap_or_default())
                && caller.may_see_record(record, federation)
                && !record.deleted
        };
        let from = query.window.from.unwrap_or(Timestamp::MIN);
        let mut rows = Vec::new();
        let mut offer = |row| {
            rows.extend((list.total >= query.start && rows.len() < query.count).then_some(row));
            list.total += 1;
        };
        if let Some(id) = &query.identifier {
            let versions = self.versions_of(id)?;
            let mut matches = Vec::new();
            for pid in versions.iter().map(|version| &version.pid).chain([id]) {
                let Some(row) = self.row_of(pid)? else { continue };
                matches.extend(
                    Some(self.record_at(row)?).filter(is_wanted).map(|it| (it.meta.modified, row)),
                );
            }
            matches.sort();
            matches.into_iter().for_each(|(_, row)| offer(row));
        } else if !query.needs_scan(caller) {
            (list.total, rows) = self.page_by_rank(query, from, !caller.is_admin)?;
        } else {
            let to = query.window.to.map(|to| key().time(to));
            self.0.scan(Table::ByDate, &key().time(from), to.as_ref(), &mut |key, value| {
                let row = row_in(key)?;
                if (is_unfiltered && is_public(value)) || is_wanted(&self.record_at(row)?) {
                    offer(row);
                }
                Ok(true)
            })?;
        }
        let info = |row| Ok(ObjectInfo::from(&self.record_at(row)?.meta));
        list.objects = rows.into_iter().map(info).collect::<Result<_>>()?;
        Ok(list)
    }

    fn page_by_rank(
        &self,
        query: &ObjectQuery,
        from: Timestamp,
        only_public: bool,
    ) -> Result<(u64, Vec<u64>)> {
        let ranks = Ranks { view: *self, only_public };
        let first = ranks.before(from)?;
        let end = match query.window.to {
            Some(to) => ranks.before(to)?,
            None => {
                let tops = self.collect(
                    (Table::DateCounts, &bucket(LEVELS[0], &[])),
                    None,
                    usize::MAX,
                    |_, it| ranks.weight(it),
                );
                tops?.into_iter().sum()
            }
        };
        let total = end.saturating_sub(first);
        let count = total.saturating_sub(query.start).min(query.count as u64) as usize;
        let rows =
            if count == 0 { Vec::new() } else { ranks.rows_from(first + query.start, count)? };
        Ok((total, rows))
    }
}
