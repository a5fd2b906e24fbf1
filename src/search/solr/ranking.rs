//! The order of results. It depends only on what is indexed, so every host pages alike.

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

/// tantivy's own figures count private objects, which a score would give away, and deleted ones
/// until they are merged out, which differs between hosts.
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

/// One sort key of one hit. A missing value goes last in both directions.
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
    /// Breaks ties.
    pub row: u64,
    pub score: Score,
    pub address: DocAddress,
}

impl Hit {
    pub fn order(&self, other: &Self) -> Ordering {
        (&self.values, self.row).cmp(&(&other.values, other.row))
    }
}

enum SortColumn {
    Score,
    Numbers(Column<u64>),
    Texts(StrColumn),
    Absent,
}

/// Within one segment a text sorts by its number in the dictionary. Then come row, document and score.
type Rank = ([u64; MAX_SORT_KEYS], u64, DocId, u32);

const MISSING: u64 = u64::MAX;

/// The best hits of one segment.
pub struct TopHits {
    columns: Vec<(SortColumn, Direction)>,
    rows: Column<u64>,
    ranks: BinaryHeap<Rank>,
    wanted: usize,
}

/// Its own inverse.
fn directed(number: u64, direction: Direction) -> u64 {
    if direction == Direction::Ascending { number } else { (MISSING - 1).saturating_sub(number) }
}

impl TopHits {
    pub fn new(segment: &SegmentReader, sort: &[SortKey], wanted: usize) -> Result<Self> {
        let fast_fields = segment.fast_fields();
        let source = |key: &SortKey| {
            let found = match key.field {
                None => Some(SortColumn::Score),
                Some(field) if field.has_facets() || field.kind() == Kind::Words => {
                    fast_fields.str(field.as_str())?.map(SortColumn::Texts)
                }
                Some(field) => fast_fields
                    .u64_lenient(field.as_str())?
                    .map(|(column, _)| SortColumn::Numbers(column)),
            };
            Ok((found.unwrap_or(SortColumn::Absent), key.direction))
        };
        let columns = sort.iter().map(source).collect::<Result<_>>()?;
        Ok(Self { columns, rows: fast_fields.u64(ROW_NAME)?, ranks: BinaryHeap::new(), wanted })
    }

    pub fn consider(&mut self, doc: DocId, score: Score) {
        if self.wanted == 0 {
            return;
        }
        // The last bits of a sum depend on the order of its terms.
        let (score, mut keys) = ((score * 1024.0).round() / 1024.0, [0; MAX_SORT_KEYS]);
        for (key, (source, direction)) in keys.iter_mut().zip(&self.columns) {
            let number = match source {
                SortColumn::Score => Some(score.to_bits().into()),
                SortColumn::Numbers(column) => column.first(doc),
                SortColumn::Texts(column) => column.ords().first(doc),
                SortColumn::Absent => None,
            };
            *key = number.map_or(MISSING, |it| directed(it, *direction));
        }
        let rank = (keys, self.rows.first(doc).unwrap_or(0), doc, score.to_bits());
        if self.ranks.len() < self.wanted {
            self.ranks.push(rank);
        } else if let Some(mut worst) = self.ranks.peek_mut().filter(|worst| rank < **worst) {
            *worst = rank;
        }
    }

    pub fn into_hits(self, segment: u32) -> Result<Vec<Hit>> {
        let place = |(key, (source, direction)): (u64, &(SortColumn, Direction))| {
            Ok(match source {
                _ if key == MISSING => SortValue::Missing,
                SortColumn::Texts(column) => {
                    let mut text = String::new();
                    column.ord_to_str(directed(key, *direction), &mut text)?;
                    if *direction == Direction::Ascending {
                        SortValue::Ascending(text)
                    } else {
                        SortValue::Descending(Reverse(text))
                    }
                }
                _ => SortValue::Number(key),
            })
        };
        let hit = |(keys, row, doc, score): Rank| {
            let values = keys.into_iter().zip(&self.columns).map(place).collect::<Result<_>>()?;
            Ok(Hit {
                values,
                row,
                score: Score::from_bits(score),
                address: DocAddress::new(segment, doc),
            })
        };
        self.ranks.iter().copied().map(hit).collect()
    }
}
