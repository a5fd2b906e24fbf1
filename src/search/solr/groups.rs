//! Groups the hits of a search by the value of one field. Groups are in the order of their best hits.

use std::collections::{HashMap, HashSet};

use tantivy::DocId;

use super::columns::{ValueColumn, value_of_key};
use super::parameters::invalid;
use super::ranking::{Hit, Ranker, SegmentRank, TopHits};
use super::request::{Grouping, MAX_ROWS};
use super::search::{ReadyQuery, Search};
use crate::search::error::Result;
use crate::search::fields::Value;

/// The key of a group's value in a column. It is absent for the objects that have no value.
type GroupKey = Option<Vec<u8>>;

pub struct HitGroup {
    pub value: Option<Value>,
    pub best: TopHits,
}

/// The requested page of groups.
pub fn groups(search: &Search<'_>, query: &ReadyQuery, by: &Grouping) -> Result<Vec<HitGroup>> {
    let keys = page_of_keys(search, query, by)?;
    let mut best: Vec<TopHits> = keys.iter().map(|_| TopHits::new(by.limit)).collect();
    for (number, segment) in (0..).zip(search.segments()) {
        let column = ValueColumn::open(&search.index.layout, segment, by.by.field)?;
        let positions = positions_by_number(&keys, column.as_ref())?;
        let ranker = Ranker::new(search, number, segment)?;
        search.each_match(query, segment, |doc, score| {
            if let Some(&position) = positions.get(&number_of(column.as_ref(), doc)) {
                best[position].consider(&ranker, doc, score);
            }
        })?;
        let returned: usize = best.iter().map(|group| by.limit.min(group.total as usize)).sum();
        if returned > MAX_ROWS {
            let cause = format!("the groups would have over {MAX_ROWS} objects; ask for fewer");
            return Err(invalid("group.limit", cause).into());
        }
        for group in &mut best {
            group.end_segment(&ranker)?;
        }
    }
    let value_of = |key: Vec<u8>| value_of_key(by.by.field.kind(), &key);
    let group = |(key, best): (GroupKey, _)| HitGroup { value: key.map(value_of), best };
    Ok(keys.into_iter().zip(best).map(group).collect())
}

fn number_of(column: Option<&ValueColumn>, doc: DocId) -> Option<u64> {
    column?.numbers().first(doc)
}

/// The position in `keys` of each one that a segment has, by its number in that segment's column.
fn positions_by_number(
    keys: &[GroupKey],
    column: Option<&ValueColumn>,
) -> Result<HashMap<Option<u64>, usize>> {
    let mut positions = HashMap::new();
    for (position, key) in keys.iter().enumerate() {
        let Some(key) = key else {
            positions.insert(None, position);
            continue;
        };
        if let Some(column) = column
            && let Some(number) = column.number_of(key)?
        {
            positions.insert(Some(number), position);
        }
    }
    Ok(positions)
}

/// A group that is among the first of all is also among the first in the segment of its best hit. So
/// only that many groups of each segment are kept.
fn page_of_keys(search: &Search<'_>, query: &ReadyQuery, by: &Grouping) -> Result<Vec<GroupKey>> {
    let wanted = search.request.start + search.request.rows;
    let mut first: Vec<(Hit, GroupKey)> = Vec::new();
    for (number, segment) in (0..).zip(search.segments()) {
        let column = ValueColumn::open(&search.index.layout, segment, by.by.field)?;
        let ranker = Ranker::new(search, number, segment)?;
        let mut best: HashMap<Option<u64>, SegmentRank> = HashMap::new();
        search.each_match(query, segment, |doc, score| {
            let rank = ranker.rank(doc, score);
            let so_far = best.entry(number_of(column.as_ref(), doc)).or_insert(rank);
            *so_far = rank.min(*so_far);
        })?;
        let mut best = Vec::from_iter(best);
        best.sort_by_key(|(_, rank)| *rank);
        for (value, rank) in best.into_iter().take(wanted) {
            let key = column.as_ref().zip(value).map(|(column, value)| column.key_of(value));
            first.push((ranker.hit(&rank)?, key.transpose()?));
        }
        first.sort_by(|(left, _), (right, _)| left.order(right));
        let mut seen = HashSet::new();
        first.retain(|(_, key)| seen.insert(key.clone()));
        first.truncate(wanted);
    }
    Ok(first.into_iter().skip(search.request.start).map(|(_, key)| key).collect())
}
