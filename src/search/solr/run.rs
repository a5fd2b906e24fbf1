//! Answering a request, over only what the caller may read now.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use tantivy::query::{BooleanQuery, ConstScoreQuery, EnableScoring, Occur, Query, TermSetQuery};
use tantivy::{DocSet, TERMINATED, Term};

use super::compile::{Compiled, has};
use super::ranking::{Hit, PublicStatistics, TopHits};
use super::reply::Reply;
use super::request::{FacetOrder, Facets, Request, invalid};
use crate::model::caller::Caller;
use crate::model::registry::Registry;
use crate::search::error::Result;
use crate::search::fields::Field;
use crate::search::index::{Index, READERS, ROW, stored_fields};
use crate::store::View;
use crate::types::{ApiError, Permission};

const MAX_RESTRICTIONS: usize = 20_000;
const MAX_FACET_VALUES: usize = 200_000;
const MAX_REPLY_BYTES: usize = 32 << 20;

/// The index may lag, so objects that have since been closed to the caller are taken out by the store's word.
fn visible(
    index: &Index,
    view: &View<'_>,
    caller: &Caller,
    registry: &Registry,
) -> Result<Vec<(Occur, Compiled)>> {
    // Whatever is in an index was read after the index was begun.
    let restricted = view.restrictions_after(
        index.position.reached.max(index.position.whole_at),
        MAX_RESTRICTIONS + 1,
    )?;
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
        closed.extend((!is_open).then(|| Term::from_field_u64(ROW, row)));
    }
    let names = caller.reader_names(registry).map(|name| Term::from_field_text(READERS, &name));
    let readable =
        if caller.is_admin { has(Field::Id) } else { Box::new(TermSetQuery::new(names)) };
    Ok(vec![(Occur::Must, readable), (Occur::MustNot, Box::new(TermSetQuery::new(closed)))])
}

#[derive(Default)]
struct Found {
    total: u64,
    hits: Vec<Hit>,
    facets: BTreeMap<Field, BTreeMap<String, u64>>,
}

fn find(index: &Index, query: &dyn Query, request: &Request) -> Result<Found> {
    let (searcher, mut found) = (&index.searcher, Found::default());
    let wanted = if request.rows == 0 { 0 } else { request.start + request.rows };
    let needs_score =
        wanted > 0 && (request.shows_score || request.sort.iter().any(|key| key.field.is_none()));
    let statistics = PublicStatistics(index);
    let weight = query.weight(match needs_score {
        true => EnableScoring::enabled_from_statistics_provider(&statistics, searcher),
        false => EnableScoring::disabled_from_searcher(searcher),
    })?;
    for (number, segment) in (0..).zip(searcher.segment_readers()) {
        let (mut best, mut counts) = (TopHits::new(segment, &request.sort, wanted)?, Vec::new());
        for field in request.facets.iter().flat_map(|it| &it.fields) {
            counts.extend(
                segment
                    .fast_fields()
                    .str(field.as_str())?
                    .map(|column| (*field, column, HashMap::new())),
            );
        }
        let mut scorer = weight.scorer(segment, 1.0)?;
        while scorer.doc() != TERMINATED {
            let doc = scorer.doc();
            if !segment.is_deleted(doc) {
                found.total += 1;
                best.consider(doc, if needs_score { scorer.score() } else { 0.0 });
                for (field, column, counts) in &mut counts {
                    column.term_ords(doc).for_each(|value| *counts.entry(value).or_insert(0) += 1);
                    check_facet(*field, counts.len())?;
                }
            }
            scorer.advance();
        }
        found.hits.extend(best.into_hits(number)?);
        found.hits.sort_by(Hit::order);
        found.hits.truncate(wanted);
        for (field, column, counts) in counts {
            let totals = found.facets.entry(field).or_default();
            for (value, count) in counts {
                let mut text = String::new();
                column.ord_to_str(value, &mut text)?;
                *totals.entry(text).or_default() += count;
            }
            check_facet(field, totals.len())?;
        }
    }
    Ok(found)
}

fn check_facet(field: Field, values: usize) -> std::result::Result<(), ApiError> {
    let refusal = || {
        invalid(
            "facet.field",
            format_args!("{field} has over {MAX_FACET_VALUES} values here; narrow the query"),
        )
    };
    if values > MAX_FACET_VALUES { Err(refusal()) } else { Ok(()) }
}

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
    request: Request,
    view: &View<'_>,
    caller: &Caller,
    registry: &Registry,
) -> Result<Reply> {
    let began = Instant::now();
    let filters = request.filters.iter().map(|filter| (Occur::Must, filter.box_clone()));
    let filter = BooleanQuery::new(
        visible(index, view, caller, registry)?.into_iter().chain(filters).collect(),
    );
    let query = BooleanQuery::intersection(vec![
        request.query.box_clone(),
        Box::new(ConstScoreQuery::new(Box::new(filter), 0.0)),
    ]);
    let mut found = find(index, &query, &request)?;

    let (mut docs, mut rows, mut size) = (Vec::new(), Vec::new(), 0);
    for hit in found.hits.iter().skip(request.start) {
        let entry = stored_fields(&index.searcher.doc(hit.address)?, &request.fields);
        size += entry.0.values().flatten().map(|value| value.to_string().len() + 16).sum::<usize>();
        if size > MAX_REPLY_BYTES {
            return Err(invalid(
                "rows",
                "the reply would be over 32 MiB; ask for fewer rows or fields",
            )
            .into());
        }
        docs.push((entry, request.shows_score.then_some(hit.score)));
        rows.push(hit.row);
    }
    let facets = request.facets.as_ref().map(|facets| {
        let of_field = |field: &Field| {
            (*field, listed(found.facets.remove(field).unwrap_or_default(), facets))
        };
        facets.fields.iter().map(of_field).collect()
    });
    let is_partial = index.position.is_rebuilding();
    Ok(Reply {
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
