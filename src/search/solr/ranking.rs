//! Puts the hits of a search in order.
//!
//! The order depends only on what is indexed, and not on how a host's index is split into segments,
//! so every host gives the same pages.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use tantivy::columnar::Column;
use tantivy::{DocAddress, DocId, Score, SegmentReader};

use super::columns::ValueColumn;
use super::request::{Direction, MAX_SORT_KEYS};
use super::search::Search;
use crate::search::error::Result;
use crate::search::schema::ROW_NAME;

/// What one hit has for one sort key. A missing value goes last in both directions.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SortValue {
    Number(u64),
    Ascending(Vec<u8>),
    Descending(Reverse<Vec<u8>>),
    Missing,
}

#[derive(Debug)]
pub struct Hit {
    values: Vec<SortValue>,
    /// The record's row, which breaks ties.
    pub row: u64,
    pub score: Score,
    pub address: DocAddress,
}

impl Hit {
    pub fn order(&self, other: &Self) -> Ordering {
        (&self.values, self.row).cmp(&(&other.values, other.row))
    }
}

/// Where one segment keeps the values for one sort key.
enum SortColumn {
    Score,
    Values(ValueColumn),
    /// The segment has no column for the field.
    Absent,
}

impl SortColumn {
    /// Turns a key of a `SegmentRank` into a value that can be compared with those of other
    /// segments.
    fn value_of(&self, key: u64, direction: Direction) -> Result<SortValue> {
        if key == MISSING {
            return Ok(SortValue::Missing);
        }
        let Self::Values(column @ ValueColumn::Texts(_)) = self else {
            return Ok(SortValue::Number(key));
        };
        let text = column.key_of(directed(key, direction))?;
        Ok(match direction {
            Direction::Ascending => SortValue::Ascending(text),
            Direction::Descending => SortValue::Descending(Reverse(text)),
        })
    }
}

/// Orders the hits of one segment, by these fields in turn. A smaller rank is a better one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentRank {
    /// One number for each sort key. For a text it is the position in the segment's dictionary.
    keys: [u64; MAX_SORT_KEYS],
    row: u64,
    doc: DocId,
    score_bits: u32,
}

/// The key of a hit that has no value to sort by.
const MISSING: u64 = u64::MAX;

/// Reverses the order of numbers for a descending sort. Applying it again gives the number back.
fn directed(number: u64, direction: Direction) -> u64 {
    if direction == Direction::Ascending { number } else { (MISSING - 1).saturating_sub(number) }
}

/// Ranks the hits of one segment by the request's sort keys.
pub struct Ranker {
    /// The segment's number in the searcher.
    segment: u32,
    columns: Vec<(SortColumn, Direction)>,
    rows: Column<u64>,
}

impl Ranker {
    pub fn new(search: &Search<'_>, number: u32, segment: &SegmentReader) -> Result<Self> {
        let mut columns = Vec::new();
        for key in &search.request.sort {
            let column = match key.field {
                None => SortColumn::Score,
                Some(field) => ValueColumn::open(&search.index.layout, segment, field)?
                    .map_or(SortColumn::Absent, SortColumn::Values),
            };
            columns.push((column, key.direction));
        }
        Ok(Self { segment: number, columns, rows: segment.fast_fields().u64(ROW_NAME)? })
    }

    pub fn rank(&self, doc: DocId, score: Score) -> SegmentRank {
        // The score is rounded, because the last bits of a sum depend on the order of its terms.
        let score = (score * 1024.0).round() / 1024.0;
        let mut keys = [0; MAX_SORT_KEYS];
        for (key, (column, direction)) in keys.iter_mut().zip(&self.columns) {
            let number = match column {
                SortColumn::Score => Some(score.to_bits().into()),
                SortColumn::Values(column) => column.numbers().first(doc),
                SortColumn::Absent => None,
            };
            *key = number.map_or(MISSING, |it| directed(it, *direction));
        }
        SegmentRank {
            keys,
            row: self.rows.first(doc).unwrap_or(0),
            doc,
            score_bits: score.to_bits(),
        }
    }

    pub fn hit(&self, rank: &SegmentRank) -> Result<Hit> {
        let mut values = Vec::new();
        for (key, (column, direction)) in rank.keys.into_iter().zip(&self.columns) {
            values.push(column.value_of(key, *direction)?);
        }
        Ok(Hit {
            values,
            row: rank.row,
            score: Score::from_bits(rank.score_bits),
            address: DocAddress::new(self.segment, rank.doc),
        })
    }
}

/// The best hits of a search or of one group, gathered segment by segment.
pub struct TopHits {
    /// How many hits there were in all.
    pub total: u64,
    /// The best hits of the segments that have ended, in order.
    pub hits: Vec<Hit>,
    /// The best of the current segment, with the worst on top.
    ranks: BinaryHeap<SegmentRank>,
    wanted: usize,
}

impl TopHits {
    pub fn new(wanted: usize) -> Self {
        Self { total: 0, hits: Vec::new(), ranks: BinaryHeap::new(), wanted }
    }

    pub fn consider(&mut self, ranker: &Ranker, doc: DocId, score: Score) {
        self.total += 1;
        if self.wanted == 0 {
            return;
        }
        let rank = ranker.rank(doc, score);
        if self.ranks.len() < self.wanted {
            self.ranks.push(rank);
        } else if let Some(mut worst) = self.ranks.peek_mut()
            && rank < *worst
        {
            *worst = rank;
        }
    }

    pub fn end_segment(&mut self, ranker: &Ranker) -> Result<()> {
        for rank in self.ranks.drain() {
            self.hits.push(ranker.hit(&rank)?);
        }
        self.hits.sort_by(Hit::order);
        self.hits.truncate(self.wanted);
        Ok(())
    }
}
