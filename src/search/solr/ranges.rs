//! Counts a search's matches in consecutive ranges of numbers or dates.

use super::columns::ValueColumn;
use super::counting::Matches;
use super::items::{Count, Item};
use super::search::Search;
use super::summary_request::RangeFacet;
use crate::search::error::Result;
use crate::search::fields::Value;

/// One member of Solr's `facet_ranges`.
pub fn range_counts(search: &Search<'_>, facet: &RangeFacet, matches: &Matches) -> Result<Item> {
    let edges: Vec<u64> = facet.edges.iter().filter_map(Value::to_column).collect();
    let mut buckets = vec![0; edges.len().saturating_sub(1)];
    let mut numbers = Vec::new();
    for (segment, docs) in search.segments().iter().zip(matches) {
        let Some(column) = ValueColumn::open(&search.index.layout, segment, facet.of.field)? else {
            continue;
        };
        for &doc in docs {
            column.distinct_numbers(doc, &mut numbers);
            // An object with several values in one bucket counts once.
            let mut counted = None;
            for number in &numbers {
                let bucket = edges.partition_point(|edge| edge <= number).checked_sub(1);
                if bucket != counted
                    && let Some(count) = bucket.and_then(|it| buckets.get_mut(it))
                {
                    *count += 1;
                }
                counted = bucket;
            }
        }
    }

    let listed = facet.edges.iter().zip(buckets).filter(|(_, count)| *count >= facet.min_count);
    let counts = listed.map(|(edge, objects)| Count { value: Some(edge.to_string()), objects });
    let edge = |edge: Option<&Value>| edge.cloned().map_or(Item::Null, Item::Value);
    Ok(Item::object([
        ("counts", Item::Counts(counts.collect())),
        ("gap", Item::Value(facet.gap.clone())),
        ("start", edge(facet.edges.first())),
        ("end", edge(facet.edges.last())),
    ]))
}
