//! Quick answers about the committed index, for the writer, which asks them of every object.
//!
//! A search would pay for each segment's set-up every time. Here the segments' term dictionaries
//! are opened once for a batch, and a search follows only if a dictionary has the term.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tantivy::schema::Field;
use tantivy::{InvertedIndexReader, Searcher, Term};

use super::error::Result;
use super::links::{LinkScope, ObjectLink};
use super::schema::{IndexLayout, ROW_NAME, STATED_BY, TARGET};
use crate::types::Pid;

pub struct CommittedIndex {
    searcher: Searcher,
    row_field: Field,
    /// For each segment with objects, the range of their rows and its dictionary of them.
    rows: Vec<(RangeInclusive<u64>, Arc<InvertedIndexReader>)>,
    /// The dictionaries of `STATED_BY` and `TARGET`, in the segments that have links.
    names: Vec<(Field, Arc<InvertedIndexReader>)>,
}

impl CommittedIndex {
    pub fn new(searcher: Searcher, layout: &IndexLayout) -> Result<Self> {
        let mut rows = Vec::new();
        let mut names = Vec::new();
        for segment in searcher.segment_readers() {
            if let Some(column) = segment.fast_fields().column_opt::<u64>(ROW_NAME)? {
                rows.push((
                    column.min_value()..=column.max_value(),
                    segment.inverted_index(layout.row)?,
                ));
            }
            for side in [STATED_BY, TARGET] {
                let terms = segment.inverted_index(side)?;
                if terms.terms().num_terms() > 0 {
                    names.push((side, terms));
                }
            }
        }
        Ok(Self { searcher, row_field: layout.row, rows, names })
    }

    /// Whether the object at `row` is indexed, or was until a deletion that is not merged out yet.
    pub fn may_hold(&self, row: u64) -> Result<bool> {
        let near = self.rows.iter().filter(|(range, _)| range.contains(&row));
        any_holds(near.map(|(_, terms)| terms), &Term::from_field_u64(self.row_field, row))
    }

    /// Whether a link's `STATED_BY` or `TARGET` is, or was, `pid`.
    pub fn may_link(&self, side: Field, pid: &Pid) -> Result<bool> {
        let on_side = self.names.iter().filter(|(own, _)| *own == side);
        any_holds(on_side.map(|(_, terms)| terms), &Term::from_field_text(side, pid.as_str()))
    }

    /// The links whose `side`, which is `STATED_BY` or `TARGET`, is `pid`.
    pub fn links(&self, side: Field, pid: &Pid) -> Result<Vec<ObjectLink>> {
        if self.may_link(side, pid)? {
            ObjectLink::find(&self.searcher, side, pid)
        } else {
            Ok(Vec::new())
        }
    }

    /// The scope of the links that `pid` states, if the index has any.
    pub fn scope_of_links(&self, pid: &Pid) -> Result<Option<LinkScope>> {
        if !self.may_link(STATED_BY, pid)? {
            return Ok(None);
        }
        Ok(ObjectLink::any_stated_by(&self.searcher, pid)?.map(|link| link.scope))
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
