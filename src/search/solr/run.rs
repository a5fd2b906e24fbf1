//! Answers a request from the index, over only the objects that the caller may read at this moment.

use std::time::Instant;

use super::access::LaggingIndex;
use super::counting::Matches;
use super::facets::facet_counts;
use super::groups::groups;
use super::items::{Doc, DocList, Item};
use super::parameters::invalid;
use super::ranking::{Hit, Ranker, TopHits};
use super::reply::SolrReply;
use super::request::{Grouping, SolrRequest};
use super::search::{ReadyQuery, Search};
use super::stats::stats;
use crate::model::caller::Caller;
use crate::model::registry::Registry;
use crate::search::document::stored_fields;
use crate::search::error::Result;
use crate::search::fields::Field;
use crate::search::index::Indexes;
use crate::store::View;

const MAX_DOCS_BYTES: usize = 32 << 20;

/// Blocks. `view` must be no older than `indexes`.
pub fn run(
    indexes: &Indexes,
    request: SolrRequest,
    view: &View<'_>,
    caller: &Caller,
    registry: &Registry,
) -> Result<SolrReply> {
    let began = Instant::now();
    let lagging = LaggingIndex::choose(indexes, view)?;
    let visible = lagging.visible_to(caller, registry, request.archived.is_none(), view)?;
    let search = Search::new(lagging.index, &request, visible)?;
    let filters = request.filters.iter().map(|it| search.compile(it)).collect::<Result<_>>()?;
    let query = search.among_visible(search.compile(&request.query)?, filters);
    let query = search.weight(&query, request.needs_scores())?;

    let (best, matches) = find(&search, &query)?;
    let page = best.hits.get(request.start..).unwrap_or_default();
    let mut reader = DocReader { search: &search, view, bytes: 0 };
    let mut parts = Vec::new();
    match &request.grouping {
        Some(by) => parts.push(("grouped", grouped(&mut reader, &query, by, best.total)?)),
        None => parts.push(("response", reader.list(best.total, request.start, page)?)),
    }
    if let Some(facets) = &request.facets {
        parts.push(("facet_counts", facet_counts(&search, facets, &matches)?));
    }
    if let Some(fields) = &request.stats {
        parts.push(("stats", stats(&search, fields, &matches)?));
    }
    Ok(SolrReply {
        total: best.total,
        start: request.start,
        rows: page.iter().map(|hit| hit.row).collect(),
        is_partial: lagging.index.is_partial(),
        parts,
        warning: None,
        elapsed: began.elapsed(),
        request,
    })
}

/// The hits up to the end of the requested page, and all matches if they are to be summarised.
fn find(search: &Search<'_>, query: &ReadyQuery) -> Result<(TopHits, Matches)> {
    let request = search.request;
    let has_page = request.rows > 0 && request.grouping.is_none();
    let is_summarised = request.facets.is_some() || request.stats.is_some();
    let mut best = TopHits::new(if has_page { request.start + request.rows } else { 0 });
    let mut matches = Matches::new();
    for (number, segment) in (0..).zip(search.segments()) {
        let ranker = Ranker::new(search, number, segment)?;
        let mut docs = Vec::new();
        search.each_match(query, segment, |doc, score| {
            best.consider(&ranker, doc, score);
            if is_summarised {
                docs.push(doc);
            }
        })?;
        best.end_segment(&ranker)?;
        matches.push(docs);
    }
    Ok((best, matches))
}

fn grouped(
    reader: &mut DocReader<'_>,
    query: &ReadyQuery,
    by: &Grouping,
    total: u64,
) -> Result<Item> {
    let mut items = Vec::new();
    for group in groups(reader.search, query, by)? {
        items.push(Item::object([
            ("groupValue", group.value.map_or(Item::Null, Item::Value)),
            ("doclist", reader.list(group.best.total, 0, &group.best.hits)?),
        ]));
    }
    let of_field = Item::object([("matches", Item::Count(total)), ("groups", Item::Array(items))]);
    Ok(Item::Object(vec![(by.by.name.clone(), of_field)]))
}

/// Reads the fields of hits, up to a limit for the whole reply.
struct DocReader<'a> {
    search: &'a Search<'a>,
    view: &'a View<'a>,
    bytes: usize,
}

impl DocReader<'_> {
    fn list(&mut self, total: u64, start: usize, hits: &[Hit]) -> Result<Item> {
        let docs = hits.iter().map(|hit| self.doc(hit)).collect::<Result<_>>()?;
        Ok(Item::Docs(DocList { total, start, docs }))
    }

    fn doc(&mut self, hit: &Hit) -> Result<Doc> {
        let Search { index, request, .. } = self.search;
        let document = index.searcher.doc(hit.address)?;
        let mut stored = stored_fields(&index.layout, &document, &request.fields);
        // An audit changes these dates without the object's being indexed again. A record that cannot
        // be read is reported by the store's own check, and need not fail the search.
        if request.fields.contains(&Field::ReplicaVerifiedDate)
            && let Ok(record) = self.view.record_at(hit.row)
        {
            stored.set_good_copies(&record);
        }
        let fields = stored.shown(&request.fields, &request.addresses);

        let values = fields.iter().flat_map(|(_, values)| values);
        self.bytes += values.map(|value| value.to_string().len() + 16).sum::<usize>();
        if self.bytes > MAX_DOCS_BYTES {
            let cause = "the reply would be over 32 MiB; ask for fewer rows or fields";
            return Err(invalid("rows", cause).into());
        }
        Ok(Doc { fields, score: request.shows_score.then_some(hit.score) })
    }
}
