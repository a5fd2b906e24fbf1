//! Quick answers about the committed index, for the writer, which asks them of every object.
//!
//! A search would pay for each segment's set-up every time. Here the segments' term dictionaries
//! are opened once for a batch, and a search follows only if a dictionary has the term.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tantivy::collector::Count;
use tantivy::schema::Field;
use tantivy::{InvertedIndexReader, Searcher, Term};

use super::error::Result;
use super::index::{MAP, MEMBER, ROW, ROW_NAME, term_query};
use super::links::PackageLink;
use crate::types::Pid;

pub struct CommittedIndex {
    searcher: Searcher,
    /// For each segment with objects, the range of their rows and its dictionary of `ROW`.
    rows: Vec<(RangeInclusive<u64>, Arc<InvertedIndexReader>)>,
    /// The dictionaries of `MAP` and `MEMBER`, in the segments that have links.
    names: Vec<(Field, Arc<InvertedIndexReader>)>,
}

impl CommittedIndex {
    pub fn new(searcher: Searcher) -> Result<Self> {
        let mut rows = Vec::new();
        let mut names = Vec::new();
        for segment in searcher.segment_readers() {
            if let Some(column) = segment.fast_fields().column_opt::<u64>(ROW_NAME)? {
                rows.push((column.min_value()..=column.max_value(), segment.inverted_index(ROW)?));
            }
            for side in [MAP, MEMBER] {
                let terms = segment.inverted_index(side)?;
                if terms.terms().num_terms() > 0 {
                    names.push((side, terms));
                }
            }
        }
        Ok(Self { searcher, rows, names })
    }

    /// Whether the object at `row` is indexed, or was until a deletion that is not merged out yet.
    pub fn may_hold(&self, row: u64) -> Result<bool> {
        let near = self.rows.iter().filter(|(range, _)| range.contains(&row));
        any_holds(near.map(|(_, terms)| terms), &Term::from_field_u64(ROW, row))
    }

    /// Whether a link's `MAP` or `MEMBER` is, or was, `pid`.
    fn may_link(&self, side: Field, pid: &Pid) -> Result<bool> {
        let on_side = self.names.iter().filter(|(own, _)| *own == side);
        any_holds(on_side.map(|(_, terms)| terms), &Term::from_field_text(side, pid.as_str()))
    }

    /// The links whose `side`, which is `MAP` or `MEMBER`, is `pid`.
    pub fn links(&self, side: Field, pid: &Pid) -> Result<Vec<PackageLink>> {
        if self.may_link(side, pid)? {
            PackageLink::find(&self.searcher, side, pid)
        } else {
            Ok(Vec::new())
        }
    }

    /// Whether the index has links from `pid` as a resource map.
    pub fn is_map(&self, pid: &Pid) -> Result<bool> {
        if !self.may_link(MAP, pid)? {
            return Ok(false);
        }
        let links = term_query(Term::from_field_text(MAP, pid.as_str()));
        Ok(self.searcher.search(&links, &Count)? > 0)
    }
}

fn any_holds<'a>(
    segments: impl Iterator<Item = &'a Arc<InvertedIndexReader>>,
    term: &Term,
) -> Result<bool> {
    for terms in segments {
        if terms.get_term_info(term)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
