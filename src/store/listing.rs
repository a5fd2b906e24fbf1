//! Answers `listObjects`.
//!
//! `Table::ByDate` lists the objects by date, but counting its rows for a total or an offset would
//! take a pass over the whole window. So `Table::DateCounts` counts the objects in buckets of
//! dates, at three levels of size. A total, or a page at any offset, then costs one short scan at
//! each level.

use serde::Serialize;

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

/// How many leading bytes of a date's key name its bucket, at each level. The buckets span 50 days,
/// 4.7 hours and 66 seconds.
const LEVELS: [usize; 3] = [4, 5, 6];

/// The parameters of `listObjects`.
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
        // The buckets count all objects and the public ones, which is what these two callers see.
        let sees_a_counted_set = caller.is_admin || caller.subject.is_none();
        self.identifier.is_none()
            && (self.format.is_some() || self.authority.is_some() || !sees_a_counted_set)
    }
}

/// The objects in one bucket. It is stored as a pair in this order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(super) struct DateCount {
    pub all: i64,
    pub public: i64,
}

impl DateCount {
    pub fn decode(value: &[u8]) -> Result<Self> {
        let (all, public) = decode(value)?;
        Ok(Self { all, public })
    }

    pub fn add(&mut self, other: Self) {
        self.all += other.all;
        self.public += other.public;
    }

    pub fn times(self, factor: i64) -> Self {
        Self { all: self.all * factor, public: self.public * factor }
    }
}

/// The key of the bucket that the first `length` bytes of `date_key` name. With a shorter
/// `date_key`, it is the prefix of all such buckets that begin that way.
fn bucket(length: usize, date_key: &[u8]) -> Key {
    Key([&[length as u8], &date_key[..length.min(date_key.len())]].concat())
}

/// The buckets that an index row is counted in, and what it adds to each. Only the rows of
/// `Table::ByDate` have any.
pub(super) fn buckets_of(row: &Row) -> impl Iterator<Item = (Key, DateCount)> {
    let levels: &[usize] = if row.table == Table::ByDate { &LEVELS } else { &[] };
    levels.iter().map(|&length| {
        let count = DateCount { all: 1, public: is_public(&row.value).into() };
        (bucket(length, &row.key.0), count)
    })
}

/// Reads the value of a row of `Table::ByDate`.
fn is_public(value: &[u8]) -> bool {
    decode(value).unwrap_or(false)
}

/// Ranks either all objects or the public ones by date. An object's rank is the number of those
/// before it.
struct Ranks<'a> {
    view: View<'a>,
    only_public: bool,
}

impl Ranks<'_> {
    /// The number of ranked objects in a bucket.
    fn count_in(&self, bucket_value: &[u8]) -> Result<u64> {
        let count = DateCount::decode(bucket_value)?;
        let ranked = if self.only_public { count.public } else { count.all };
        Ok(ranked.unsigned_abs())
    }

    /// Whether the row of `Table::ByDate` with this value is ranked.
    fn includes(&self, value: &[u8]) -> bool {
        !self.only_public || is_public(value)
    }

    fn count_all(&self) -> Result<u64> {
        let largest_buckets = bucket(LEVELS[0], &[]);
        let counts = self
            .view
            .collect_all(Table::DateCounts, &largest_buckets, |_, value| self.count_in(value))?;
        Ok(counts.into_iter().sum())
    }

    fn count_before(&self, date: Timestamp) -> Result<u64> {
        let date_key = key().time(date);
        let mut count = 0;
        // At each level, add up the earlier buckets inside the date's bucket of the level above.
        let mut enclosing: &[u8] = &[];
        for length in LEVELS {
            let from = bucket(length, enclosing);
            let to = bucket(length, &date_key.0);
            self.view.0.scan(Table::DateCounts, &from, Some(&to), &mut |_, value| {
                count += self.count_in(value)?;
                Ok(true)
            })?;
            enclosing = &date_key.0[..length];
        }
        // Inside the smallest bucket, count the objects one by one.
        let from = Key(enclosing.to_vec());
        self.view.0.scan(Table::ByDate, &from, Some(&date_key), &mut |_, value| {
            count += u64::from(self.includes(value));
            Ok(true)
        })?;
        Ok(count)
    }

    /// The rows of `count` objects, beginning with the one of this rank.
    fn rows_from(&self, rank: u64, count: usize) -> Result<Vec<u64>> {
        let mut to_skip = rank;
        // At each level, skip whole buckets up to the one that holds the object, and descend into
        // it.
        let mut prefix = Vec::new();
        for length in LEVELS {
            let buckets = bucket(length, &prefix);
            self.view.each_under(Table::DateCounts, &buckets, &mut |key, value| {
                let objects = self.count_in(value)?;
                prefix = key[1..].to_vec();
                if to_skip < objects {
                    return Ok(false);
                }
                to_skip -= objects;
                Ok(true)
            })?;
        }
        let mut rows = Vec::new();
        self.view.0.scan(Table::ByDate, &Key(prefix), None, &mut |key, value| {
            if self.includes(value) {
                if to_skip == 0 {
                    rows.push(row_in(key)?);
                } else {
                    to_skip -= 1;
                }
            }
            Ok(rows.len() < count)
        })?;
        Ok(rows)
    }
}

/// The rows on the page that a query asks for, and the number of matches on all pages.
#[derive(Default)]
struct MatchingRows {
    total: u64,
    rows: Vec<u64>,
}

impl MatchingRows {
    /// Counts the next match, and keeps its row if it lies on the page.
    fn add(&mut self, row: u64, query: &ObjectQuery) {
        if self.total >= query.start && self.rows.len() < query.count {
            self.rows.push(row);
        }
        self.total += 1;
    }
}

/// The record's row number in a key of `Table::ByDate`.
fn row_in(date_key: &[u8]) -> Result<u64> {
    let mut parts = KeyReader(date_key);
    let _modified = parts.time()?;
    parts.number()
}

impl View<'_> {
    /// Lists the matching objects that the caller may see, oldest first.
    pub fn list_objects(
        &self,
        query: &ObjectQuery,
        caller: &Caller,
        federation: &Federation,
    ) -> Result<ObjectList> {
        let is_wanted = |record: &Record| {
            query.format.as_ref().is_none_or(|format| record.meta.format == *format)
                && query.authority.as_ref().is_none_or(|node| record.is_authority(node))
                && query.window.contains(record.meta.modified.unwrap_or_default())
                && caller.may_see_record(record, federation)
                && !record.deleted
        };
        let matches = match &query.identifier {
            Some(id) => self.match_by_identifier(id, query, is_wanted)?,
            None if query.needs_scan(caller) => self.match_by_scan(query, is_wanted)?,
            None => self.match_by_rank(query, caller)?,
        };
        let mut list =
            ObjectList { start: query.start, total: matches.total, ..ObjectList::default() };
        for row in matches.rows {
            list.objects.push(ObjectInfo::from(&self.record_at(row)?.meta));
        }
        Ok(list)
    }

    fn match_by_identifier(
        &self,
        id: &Pid,
        query: &ObjectQuery,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<MatchingRows> {
        let versions = self.versions_of(id)?;
        let mut dated_rows = Vec::new();
        for pid in versions.iter().map(|version| &version.pid).chain([id]) {
            let Some(row) = self.row_of(pid)? else { continue };
            let record = self.record_at(row)?;
            if is_wanted(&record) {
                dated_rows.push((record.meta.modified, row));
            }
        }
        dated_rows.sort();
        let mut matches = MatchingRows::default();
        for (_, row) in dated_rows {
            matches.add(row, query);
        }
        Ok(matches)
    }

    fn match_by_scan(
        &self,
        query: &ObjectQuery,
        is_wanted: impl Fn(&Record) -> bool,
    ) -> Result<MatchingRows> {
        let is_unfiltered = query.format.is_none() && query.authority.is_none();
        let from = key().time(query.window.from.unwrap_or(Timestamp::MIN));
        let to = query.window.to.map(|to| key().time(to));
        let mut matches = MatchingRows::default();
        self.0.scan(Table::ByDate, &from, to.as_ref(), &mut |key, value| {
            let row = row_in(key)?;
            // Without a filter, a public object matches and its record need not be read.
            if (is_unfiltered && is_public(value)) || is_wanted(&self.record_at(row)?) {
                matches.add(row, query);
            }
            Ok(true)
        })?;
        Ok(matches)
    }

    fn match_by_rank(&self, query: &ObjectQuery, caller: &Caller) -> Result<MatchingRows> {
        let ranks = Ranks { view: *self, only_public: !caller.is_admin };
        let first = ranks.count_before(query.window.from.unwrap_or(Timestamp::MIN))?;
        let end = match query.window.to {
            Some(to) => ranks.count_before(to)?,
            None => ranks.count_all()?,
        };
        let total = end.saturating_sub(first);
        let count = total.saturating_sub(query.start).min(query.count as u64) as usize;
        let rows =
            if count == 0 { Vec::new() } else { ranks.rows_from(first + query.start, count)? };
        Ok(MatchingRows { total, rows })
    }

    /// The stored count of a bucket, which is zero if the bucket has no row.
    pub(super) fn date_count(&self, bucket: &Key) -> Result<DateCount> {
        match self.0.get(Table::DateCounts, bucket)? {
            Some(value) => DateCount::decode(&value),
            None => Ok(DateCount::default()),
        }
    }
}
