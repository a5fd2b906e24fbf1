//! Puts the hits of a search in order.
//!
//! The order depends only on what is indexed, and not on how a host's index is split into segments,
//! so every host gives the same pages.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;

use tantivy::collector::Count;
use tantivy::columnar::{Column, StrColumn};
use tantivy::query::{Bm25StatisticsProvider, BooleanQuery};
use tantivy::{DocAddress, DocId, Score, SegmentReader, Term};

use super::request::{Direction, MAX_SORT_KEYS, SortKey};
use crate::search::error::Result;
use crate::search::fields::{Field, Kind};
use crate::search::index::{Index, ROW_NAME, public_objects, term_query};

/// The statistics for scoring, taken from public objects only. tantivy's own figures count private
/// objects, which a score would give away. They also count deleted objects until those are merged
/// out, which differs between hosts.
pub struct PublicStatistics<'a>(pub &'a Index);

impl Bm25StatisticsProvider for PublicStatistics<'_> {
    fn total_num_tokens(&self, field: tantivy::schema::Field) -> tantivy::Result<u64> {
        let usual_words = match Field::ALL.get(field.field_id() as usize) {
            Some(Field::Text) => 500,
            Some(Field::Abstract) => 100,
            _ => 10,
        };
        Ok(usual_words * self.total_num_docs()?)
    }

    fn total_num_docs(&self) -> tantivy::Result<u64> {
        Ok(self.0.public.max(1))
    }

    fn doc_freq(&self, term: &Term) -> tantivy::Result<u64> {
        let both = BooleanQuery::intersection(vec![
            Box::new(term_query(term.clone())),
            Box::new(public_objects()),
        ]);
        Ok(self.0.searcher.search(&both, &Count)? as u64)
    }
}

/// What one hit has for one sort key. A missing value goes last in both directions.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum SortValue {
    Number(u64),
    Ascending(String),
    Descending(Reverse<String>),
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
    Numbers(Column<u64>),
    Texts(StrColumn),
    /// The segment has no column for the field.
    Absent,
}

impl SortColumn {
    fn open(segment: &SegmentReader, key: &SortKey) -> Result<Self> {
        let Some(field) = key.field else { return Ok(Self::Score) };
        let columns = segment.fast_fields();
        let found = if field.has_facets() || field.kind() == Kind::Words {
            columns.str(field.as_str())?.map(Self::Texts)
        } else {
            columns.u64_lenient(field.as_str())?.map(|(column, _)| Self::Numbers(column))
        };
        Ok(found.unwrap_or(Self::Absent))
    }

    /// Turns a key of a `SegmentRank` into a value that can be compared with those of other
    /// segments.
    fn value_of(&self, key: u64, direction: Direction) -> Result<SortValue> {
        if key == MISSING {
            return Ok(SortValue::Missing);
        }
        let Self::Texts(column) = self else { return Ok(SortValue::Number(key)) };
        let mut text = String::new();
        column.ord_to_str(directed(key, direction), &mut text)?;
        Ok(match direction {
            Direction::Ascending => SortValue::Ascending(text),
            Direction::Descending => SortValue::Descending(Reverse(text)),
        })
    }
}

/// Orders the hits of one segment, by these fields in turn. A smaller rank is a better one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SegmentRank {
    /// One number for each sort key. For a text it is the position in the segment's dictionary.
    keys: [u64; MAX_SORT_KEYS],
    row: u64,
    doc: DocId,
    score_bits: u32,
}

/// The key of a hit that has no value to sort by.
const MISSING: u64 = u64::MAX;

/// The best hits of one segment.
pub struct TopHits {
    columns: Vec<(SortColumn, Direction)>,
    rows: Column<u64>,
    /// At most `wanted` ranks, with the worst on top.
    ranks: BinaryHeap<SegmentRank>,
    wanted: usize,
}

/// Reverses the order of numbers for a descending sort. Applying it again gives the number back.
fn directed(number: u64, direction: Direction) -> u64 {
    if direction == Direction::Ascending { number } else { (MISSING - 1).saturating_sub(number) }
}

impl TopHits {
    pub fn new(segment: &SegmentReader, sort: &[SortKey], wanted: usize) -> Result<Self> {
        let mut columns = Vec::new();
        for key in sort {
            columns.push((SortColumn::open(segment, key)?, key.direction));
        }
        let rows = segment.fast_fields().u64(ROW_NAME)?;
        Ok(Self { columns, rows, ranks: BinaryHeap::new(), wanted })
    }

    pub fn consider(&mut self, doc: DocId, score: Score) {
        if self.wanted == 0 {
            return;
        }
        // The score is rounded, because the last bits of a sum depend on the order of its terms.
        let score = (score * 1024.0).round() / 1024.0;
        let mut keys = [0; MAX_SORT_KEYS];
        for (key, (column, direction)) in keys.iter_mut().zip(&self.columns) {
            let number = match column {
                SortColumn::Score => Some(score.to_bits().into()),
                SortColumn::Numbers(column) => column.first(doc),
                SortColumn::Texts(column) => column.ords().first(doc),
                SortColumn::Absent => None,
            };
            *key = number.map_or(MISSING, |it| directed(it, *direction));
        }
        let row = self.rows.first(doc).unwrap_or(0);
        let rank = SegmentRank { keys, row, doc, score_bits: score.to_bits() };
        if self.ranks.len() < self.wanted {
            self.ranks.push(rank);
        } else if let Some(mut worst) = self.ranks.peek_mut()
            && rank < *worst
        {
            *worst = rank;
        }
    }

    /// The hits, in no particular order. `segment` is this segment's number in the searcher.
    pub fn into_hits(self, segment: u32) -> Result<Vec<Hit>> {
        let mut hits = Vec::with_capacity(self.ranks.len());
        for rank in &self.ranks {
            let mut values = Vec::new();
            for (key, (column, direction)) in rank.keys.into_iter().zip(&self.columns) {
                values.push(column.value_of(key, *direction)?);
            }
            hits.push(Hit {
                values,
                row: rank.row,
                score: Score::from_bits(rank.score_bits),
                address: DocAddress::new(segment, rank.doc),
            });
        }
        Ok(hits)
    }
}
