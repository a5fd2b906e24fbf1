//! Answers a request from the index, over only the objects that the caller may read at this moment.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use tantivy::columnar::StrColumn;
use tantivy::query::{BooleanQuery, ConstScoreQuery, EnableScoring, Occur, Query, TermSetQuery};
use tantivy::{DocId, DocSet, SegmentReader, TERMINATED, Term};

use super::compile::{CompiledQuery, has};
use super::ranking::{Hit, PublicStatistics, TopHits};
use super::reply::{Doc, SolrReply};
use super::request::{FacetOrder, Facets, SolrRequest, invalid};
use crate::model::caller::Caller;
use crate::model::registry::Registry;
use crate::search::error::Result;
use crate::search::fields::Field;
use crate::search::index::{Index, READERS, ROW, stored_fields};
use crate::store::View;
use crate::types::{ApiError, Permission};

/// A search is refused while the index lags behind the store by more restrictions of access than
/// this.
const MAX_RESTRICTIONS: usize = 20_000;
const MAX_FACET_VALUES: usize = 200_000;
const MAX_REPLY_BYTES: usize = 32 << 20;

/// The clauses that keep a search to what the caller may read. The index may lag behind the store,
/// so the objects that have since been closed to the caller are looked up in the store and
/// excluded.
fn access_clauses(
    index: &Index,
    view: &View<'_>,
    caller: &Caller,
    registry: &Registry,
) -> Result<Vec<(Occur, CompiledQuery)>> {
    // Whatever is in an index was read after the index was begun, so even one that is still being
    // rebuilt reflects the restrictions up to `whole_at`.
    let reflected = index.position.reached.max(index.position.whole_at);
    let restricted = view.restrictions_after(reflected, MAX_RESTRICTIONS + 1)?;
    if restricted.len() > MAX_RESTRICTIONS {
        return Err(ApiError::unavailable(
            "the search index is too far behind on changes of access",
        )
        .into());
    }
    let mut closed = Vec::new();
    for (_, row) in restricted {
        let record = view.record_at(row)?;
        let is_open = record.is_searchable() && caller.may(Permission::Read, &record, registry);
        if !is_open {
            closed.push(Term::from_field_u64(ROW, row));
        }
    }
    let names = caller.reader_names(registry).map(|name| Term::from_field_text(READERS, &name));
    let readable =
        if caller.is_admin { has(Field::Id) } else { Box::new(TermSetQuery::new(names)) };
    Ok(vec![(Occur::Must, readable), (Occur::MustNot, Box::new(TermSetQuery::new(closed)))])
}

#[derive(Default)]
struct Matches {
    total: u64,
    /// The best hits in order, from the first to the end of the requested page.
    hits: Vec<Hit>,
    facets: BTreeMap<Field, BTreeMap<String, u64>>,
}

/// Counts the values of one facet among the hits of one segment.
struct FacetCounter {
    field: Field,
    column: StrColumn,
    /// By the value's position in the segment's dictionary.
    counts: HashMap<u64, u64>,
}

impl FacetCounter {
    /// One counter for each requested facet that the segment has a column for.
    fn all_in(segment: &SegmentReader, request: &SolrRequest) -> Result<Vec<Self>> {
        let mut counters = Vec::new();
        for &field in request.facets.iter().flat_map(|facets| &facets.fields) {
            if let Some(column) = segment.fast_fields().str(field.as_str())? {
                counters.push(Self { field, column, counts: HashMap::new() });
            }
        }
        Ok(counters)
    }

    fn count(&mut self, doc: DocId) -> std::result::Result<(), ApiError> {
        for value in self.column.term_ords(doc) {
            *self.counts.entry(value).or_insert(0) += 1;
        }
        check_facet_size(self.field, self.counts.len())
    }

    fn add_to(self, found: &mut Matches) -> Result<()> {
        let totals = found.facets.entry(self.field).or_default();
        for (value, count) in self.counts {
            let mut text = String::new();
            self.column.ord_to_str(value, &mut text)?;
            *totals.entry(text).or_default() += count;
        }
        Ok(check_facet_size(self.field, totals.len())?)
    }
}

fn find(index: &Index, query: &dyn Query, request: &SolrRequest) -> Result<Matches> {
    let searcher = &index.searcher;
    let mut found = Matches::default();
    let wanted = if request.rows == 0 { 0 } else { request.start + request.rows };
    let needs_score =
        wanted > 0 && (request.shows_score || request.sort.iter().any(|key| key.field.is_none()));
    let statistics = PublicStatistics(index);
    let scoring = if needs_score {
        EnableScoring::enabled_from_statistics_provider(&statistics, searcher)
    } else {
        EnableScoring::disabled_from_searcher(searcher)
    };
    let weight = query.weight(scoring)?;
    for (number, segment) in (0..).zip(searcher.segment_readers()) {
        let mut best = TopHits::new(segment, &request.sort, wanted)?;
        let mut counters = FacetCounter::all_in(segment, request)?;
        let mut scorer = weight.scorer(segment, 1.0)?;
        while scorer.doc() != TERMINATED {
            let doc = scorer.doc();
            if !segment.is_deleted(doc) {
                found.total += 1;
                best.consider(doc, if needs_score { scorer.score() } else { 0.0 });
                for counter in &mut counters {
                    counter.count(doc)?;
                }
            }
            scorer.advance();
        }
        found.hits.extend(best.into_hits(number)?);
        found.hits.sort_by(Hit::order);
        found.hits.truncate(wanted);
        for counter in counters {
            counter.add_to(&mut found)?;
        }
    }
    Ok(found)
}

fn check_facet_size(field: Field, values: usize) -> std::result::Result<(), ApiError> {
    if values > MAX_FACET_VALUES {
        return Err(invalid(
            "facet.field",
            format_args!("{field} has over {MAX_FACET_VALUES} values here; narrow the query"),
        ));
    }
    Ok(())
}

/// The values of one facet that the request wants to see, in the order that it asks for.
fn listed(counts: BTreeMap<String, u64>, facets: &Facets) -> Vec<(String, u64)> {
    let mut values: Vec<_> =
        counts.into_iter().filter(|(_, count)| *count >= facets.min_count).collect();
    if facets.order == FacetOrder::Count {
        values.sort_by_key(|(_, count)| Reverse(*count));
    }
    values.truncate(facets.limit);
    values
}

/// Blocks. `view` must be no older than `index`.
pub fn run(
    index: &Index,
    request: SolrRequest,
    view: &View<'_>,
    caller: &Caller,
    registry: &Registry,
) -> Result<SolrReply> {
    let began = Instant::now();
    let mut filters = access_clauses(index, view, caller, registry)?;
    filters.extend(request.filters.iter().map(|filter| (Occur::Must, filter.box_clone())));
    let filter = BooleanQuery::new(filters);
    // The filters choose objects, but add nothing to their scores.
    let query = BooleanQuery::intersection(vec![
        request.query.box_clone(),
        Box::new(ConstScoreQuery::new(Box::new(filter), 0.0)),
    ]);
    let mut found = find(index, &query, &request)?;

    let mut docs = Vec::new();
    let mut rows = Vec::new();
    let mut size = 0;
    for hit in found.hits.iter().skip(request.start) {
        let fields = stored_fields(&index.searcher.doc(hit.address)?, &request.fields);
        size +=
            fields.0.values().flatten().map(|value| value.to_string().len() + 16).sum::<usize>();
        if size > MAX_REPLY_BYTES {
            return Err(invalid(
                "rows",
                "the reply would be over 32 MiB; ask for fewer rows or fields",
            )
            .into());
        }
        docs.push(Doc { fields, score: request.shows_score.then_some(hit.score) });
        rows.push(hit.row);
    }
    let facets = request.facets.as_ref().map(|facets| {
        let of_field = |field: &Field| {
            (*field, listed(found.facets.remove(field).unwrap_or_default(), facets))
        };
        facets.fields.iter().map(of_field).collect()
    });
    let is_partial = index.position.is_rebuilding();
    Ok(SolrReply {
        total: found.total,
        start: request.start,
        rows,
        is_partial,
        docs,
        facets,
        elapsed: began.elapsed(),
        request,
    })
}
