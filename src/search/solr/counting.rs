//! Counts how many of a search's matches have each value of a field.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tantivy::schema::IndexRecordOption;
use tantivy::{BitSet, DocId, SegmentReader};

use super::allowance::SearchAllowance;
use super::columns::ValueColumn;
use crate::search::error::Result;
use crate::search::fields::{Field, FieldKind};
use crate::search::index::Index;
use crate::search::schema::IndexedField;

/// What a value takes in memory, and in the reply, beside its own bytes.
const BYTES_PER_VALUE: usize = 16;

/// For each segment, in the searcher's order, the documents that match, in ascending order.
pub type Matches = Vec<Vec<DocId>>;

/// One segment's values, in the order of their keys. The keys lie in one buffer, since there may be
/// millions.
#[derive(Default)]
struct SegmentCounts {
    keys: Vec<u8>,
    /// Where each key ends in `keys`, and how many objects have it.
    entries: Vec<(usize, u32)>,
}

impl SegmentCounts {
    fn push(&mut self, key: &[u8], count: u32) {
        self.keys.extend_from_slice(key);
        self.entries.push((self.keys.len(), count));
    }

    fn get(&self, position: usize) -> Option<(&[u8], u32)> {
        let (end, count) = *self.entries.get(position)?;
        let start = position.checked_sub(1).map_or(0, |before| self.entries[before].0);
        Some((&self.keys[start..end], count))
    }

    fn from_column(column: &ValueColumn, docs: &[DocId]) -> Result<Self> {
        let mut numbers = Vec::new();
        let mut of_one = Vec::new();
        for &doc in docs {
            column.distinct_numbers(doc, &mut of_one);
            numbers.extend_from_slice(&of_one);
        }
        numbers.sort_unstable();
        let runs = || numbers.chunk_by(|left, right| left == right);

        let mut counts = Self::default();
        match column {
            ValueColumn::Numbers(_) => {
                for run in runs() {
                    counts.push(&run[0].to_be_bytes(), run.len() as u32);
                }
            }
            ValueColumn::Texts(texts) => {
                let positions: Vec<u64> = runs().map(|run| run[0]).collect();
                let mut lengths = runs().map(|run| run.len() as u32);
                texts.dictionary().sorted_ords_to_term_cb(&positions, |key| {
                    counts.push(key, lengths.next().unwrap_or(0));
                })?;
            }
        }
        Ok(counts)
    }

    /// Reads the objects of every term, which takes long, but needs no column.
    fn from_terms(segment: &SegmentReader, field: IndexedField, docs: &[DocId]) -> Result<Self> {
        let mut is_match = BitSet::with_max_value(segment.max_doc());
        for &doc in docs {
            is_match.insert(doc);
        }
        let inverted = segment.inverted_index(field.id)?;
        let mut terms = inverted.terms().stream()?;
        let mut counts = Self::default();
        while terms.advance() {
            let mut blocks = inverted
                .read_block_postings_from_terminfo(terms.value(), IndexRecordOption::Basic)?;
            let mut count = 0;
            while !blocks.docs().is_empty() {
                count += blocks.docs().iter().filter(|doc| is_match.contains(**doc)).count();
                blocks.advance();
            }
            if count > 0 {
                counts.push(terms.key(), count as u32);
            }
        }
        Ok(counts)
    }
}

/// The values that the matches have. For a field that is split into words, these are the words.
pub struct ValueCounts(Vec<SegmentCounts>);

impl ValueCounts {
    /// `parameter` is blamed if the values are too many.
    pub fn of(
        index: &Index,
        allowance: &SearchAllowance,
        field: Field,
        matches: &Matches,
        parameter: &str,
    ) -> Result<Self> {
        let layout = &index.layout;
        let mut segments = Vec::new();
        let Some(indexed) = layout.find(field) else { return Ok(Self(segments)) };
        // The column of a field of words holds the whole text, to sort by.
        let has_useful_column = indexed.has_column && field.kind() != FieldKind::Words;
        for (segment, docs) in
            index.searcher.segment_readers().iter().zip(matches).filter(|it| !it.1.is_empty())
        {
            allowance.check_time()?;
            let counts = if !has_useful_column {
                SegmentCounts::from_terms(segment, indexed, docs)?
            } else if let Some(column) = ValueColumn::open(layout, segment, field)? {
                SegmentCounts::from_column(&column, docs)?
            } else {
                continue;
            };
            allowance.hold(
                counts.keys.len() + counts.entries.len() * BYTES_PER_VALUE,
                field,
                parameter,
            )?;
            segments.push(counts);
        }
        Ok(Self(segments))
    }

    /// Each key once, in order, with its count in all segments.
    pub fn merged(&self) -> Vec<(&[u8], u64)> {
        let entry = |segment: usize, position: usize| {
            let (key, count) = self.0[segment].get(position)?;
            Some(Reverse((key, count, segment, position)))
        };
        let mut next: BinaryHeap<_> = (0..self.0.len()).filter_map(|it| entry(it, 0)).collect();
        let mut merged: Vec<(&[u8], u64)> = Vec::new();
        while let Some(Reverse((key, count, segment, position))) = next.pop() {
            match merged.last_mut() {
                Some((last, total)) if *last == key => *total += u64::from(count),
                _ => merged.push((key, count.into())),
            }
            next.extend(entry(segment, position + 1));
        }
        merged
    }
}
