//! Counts a search's matches by query, by value and by range.

use std::cmp::Reverse;

use super::columns::value_of_key;
use super::counting::{Matches, ValueCounts};
use super::items::{Count, Item};
use super::ranges::range_counts;
use super::search::Search;
use super::summary_request::{FacetOrder, Facets, FieldFacet};
use crate::search::error::Result;

/// Solr's `facet_counts`. Each part is in the order of the request.
pub fn facet_counts(search: &Search<'_>, facets: &Facets, matches: &Matches) -> Result<Item> {
    let mut queries = Vec::new();
    for query in &facets.queries {
        let count = search.count_among(matches, &search.compile(query)?)?;
        queries.push((query.key.clone(), Item::Count(count)));
    }
    let mut fields = Vec::new();
    for facet in &facets.fields {
        fields.push((facet.of.name.clone(), Item::Counts(value_counts(search, facet, matches)?)));
    }
    let mut ranges = Vec::new();
    for facet in &facets.ranges {
        ranges.push((facet.of.name.clone(), range_counts(search, facet, matches)?));
    }
    Ok(Item::object([
        ("facet_queries", Item::Object(queries)),
        ("facet_fields", Item::Object(fields)),
        ("facet_ranges", Item::Object(ranges)),
        // Solr has these in every reply with facets, and its clients look for them.
        ("facet_intervals", Item::object([])),
        ("facet_heatmaps", Item::object([])),
    ]))
}

/// A value that no match has is never listed, because it may be a private object's.
fn value_counts(search: &Search<'_>, facet: &FieldFacet, matches: &Matches) -> Result<Vec<Count>> {
    let field = facet.of.field;
    let values = ValueCounts::of(search.index, &search.allowance, field, matches, "facet.field")?;
    let mut listed = values.merged();
    listed.retain(|(_, count)| *count >= facet.min_count);
    if facet.order == FacetOrder::Count {
        listed.sort_by_key(|(_, count)| Reverse(*count));
    }
    listed.truncate(facet.limit);

    let mut counts = Vec::with_capacity(listed.len());
    for (key, objects) in listed {
        counts.push(Count { value: Some(value_of_key(field.kind(), key).to_string()), objects });
    }
    if facet.counts_missing {
        let total: usize = matches.iter().map(Vec::len).sum();
        let with_value = search.index.layout.objects_with(field.source().as_str());
        let objects = total as u64 - search.count_among(matches, &with_value)?;
        counts.push(Count { value: None, objects });
    }
    Ok(counts)
}
