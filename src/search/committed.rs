//! Quick answers about the committed index, for a writer that asks them of every object.
//! A search would cost each segment's set-up every time.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tantivy::collector::Count;
use tantivy::schema::Field;
use tantivy::{InvertedIndexReader, Searcher, Term};

use super::error::Result;
use super::index::{MAP, MEMBER, ROW, ROW_NAME, term_query};
use super::links::Link;
use crate::types::Pid;

pub struct Committed {
    searcher: Searcher,
    /// By segment.
    rows: Vec<(RangeInclusive<u64>, Arc<InvertedIndexReader>)>,
    /// For `MAP` and `MEMBER`, in the segments that have links.
    names: Vec<(Field, Arc<InvertedIndexReader>)>,
}

impl Committed {
    pub fn new(searcher: Searcher) -> Result<Self> {
        let (mut rows, mut names) = (Vec::new(), Vec::new());
        for segment in searcher.segment_readers() {
            if let Some(column) = segment.fast_fields().column_opt::<u64>(ROW_NAME)? {
                rows.push((column.min_value()..=column.max_value(), segment.inverted_index(ROW)?));
            }
            for side in [MAP, MEMBER] {
                let terms = segment.inverted_index(side)?;
                names.extend((terms.terms().num_terms() > 0).then_some((side, terms)));
            }
        }
        Ok(Self { searcher, rows, names })
    }

    /// True also for an entry that was deleted.
    pub fn may_hold(&self, row: u64) -> Result<bool> {
        let near = self.rows.iter().filter(|(range, _)| range.contains(&row));
        any_holds(near.map(|(_, terms)| terms), &Term::from_field_u64(ROW, row))
    }

    /// Whether a link's `MAP` or `MEMBER` is, or was, `pid`.
    fn may_link(&self, side: Field, pid: &Pid) -> Result<bool> {
        let on_side = self.names.iter().filter(|(own, _)| *own == side);
        any_holds(on_side.map(|(_, terms)| terms), &Term::from_field_text(side, pid.as_str()))
    }

    pub fn links(&self, side: Field, pid: &Pid) -> Result<Vec<Link>> {
        if self.may_link(side, pid)? {
            Link::find(&self.searcher, side, pid)
        } else {
            Ok(Vec::new())
        }
    }

    pub fn is_map(&self, pid: &Pid) -> Result<bool> {
        let links = || term_query(Term::from_field_text(MAP, pid.as_str()));
        Ok(self.may_link(MAP, pid)? && self.searcher.search(&links(), &Count)? > 0)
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
