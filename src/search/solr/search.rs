//! `Search` is what all parts of one request share: the index, what the caller may see, and the time
//! that is left.

use tantivy::query::{
    BooleanQuery, ConstScoreQuery, EnableScoring, Occur, Query, QueryClone, TermSetQuery, Weight,
};
use tantivy::{DocId, DocSet, Score, SegmentReader, TERMINATED, Term};

use super::allowance::SearchAllowance;
use super::compile::Compiler;
use super::compiled::{CompiledQuery, nothing, scoring_one};
use super::counting::{Matches, ValueCounts};
use super::local_parameters::Join;
use super::parameters::invalid;
use super::query_reader::ParsedQuery;
use super::request::SolrRequest;
use super::scoring::PublicStatistics;
use crate::search::error::Result;
use crate::search::index::Index;

pub struct Search<'a> {
    pub index: &'a Index,
    pub request: &'a SolrRequest,
    /// What the caller may read, without the archived objects unless the request asks for them.
    visible: BooleanQuery,
    pub allowance: SearchAllowance,
}

impl<'a> Search<'a> {
    pub fn new(
        index: &'a Index,
        request: &'a SolrRequest,
        visible: Vec<(Occur, CompiledQuery)>,
    ) -> Result<Self> {
        let mut search = Self {
            index,
            request,
            visible: BooleanQuery::new(visible),
            allowance: SearchAllowance::from_now(),
        };
        if let Some(archived) = &request.archived {
            let both = vec![search.compile(archived)?, search.visible.box_clone()];
            search.visible = BooleanQuery::intersection(both);
        }
        Ok(search)
    }

    pub fn segments(&self) -> &'a [SegmentReader] {
        self.index.searcher.segment_readers()
    }

    /// The query alone, which still matches objects that the caller may not see.
    pub fn compile(&self, parsed: &ParsedQuery) -> Result<CompiledQuery> {
        let compiler = Compiler {
            layout: &self.index.layout,
            now: self.request.now,
            addresses: &self.request.addresses,
        };
        let query = compiler.compile(&parsed.query).map_err(|it| invalid(parsed.parameter, it))?;
        match parsed.join {
            Some(join) => self.joined(query, join, parsed.parameter),
            None => Ok(query),
        }
    }

    /// Only visible objects give values, or a join would tell what a private object holds.
    fn joined(&self, query: CompiledQuery, join: Join, parameter: &str) -> Result<CompiledQuery> {
        let Some(to) = self.index.layout.find(join.to) else { return Ok(nothing()) };
        let matches = self.matches(&self.among_visible(query, Vec::new()))?;
        let values = ValueCounts::of(self.index, &self.allowance, join.from, &matches, parameter)?;
        let mut terms = Vec::new();
        for (value, _) in values.merged() {
            terms.push(Term::from_field_text(to.id, &String::from_utf8_lossy(value)));
        }
        Ok(scoring_one(TermSetQuery::new(terms)))
    }

    /// The filters choose objects, but add nothing to their scores.
    pub fn among_visible(
        &self,
        query: CompiledQuery,
        mut filters: Vec<CompiledQuery>,
    ) -> BooleanQuery {
        filters.push(self.visible.box_clone());
        let filter = ConstScoreQuery::new(Box::new(BooleanQuery::intersection(filters)), 0.0);
        BooleanQuery::intersection(vec![query, Box::new(filter)])
    }

    pub fn weight(&self, query: &dyn Query, needs_scores: bool) -> Result<ReadyQuery> {
        let searcher = &self.index.searcher;
        let statistics = PublicStatistics { index: self.index, allowance: &self.allowance };
        let scoring = if needs_scores {
            EnableScoring::enabled_from_statistics_provider(&statistics, searcher)
        } else {
            EnableScoring::disabled_from_searcher(searcher)
        };
        let weight = query.weight(scoring);
        // The statistics give up when the time is over, and that is no fault of the index.
        self.allowance.check_time()?;
        Ok(ReadyQuery { weight: weight?, needs_scores })
    }

    /// Calls `found` with each match in the segment, in ascending order, and with its score.
    pub fn each_match(
        &self,
        query: &ReadyQuery,
        segment: &SegmentReader,
        mut found: impl FnMut(DocId, Score),
    ) -> Result<()> {
        self.allowance.check_time()?;
        let mut scorer = query.weight.scorer(segment, 1.0)?;
        while scorer.doc() != TERMINATED {
            let doc = scorer.doc();
            if !segment.is_deleted(doc) {
                found(doc, if query.needs_scores { scorer.score() } else { 0.0 });
            }
            scorer.advance();
        }
        Ok(())
    }

    fn matches(&self, query: &dyn Query) -> Result<Matches> {
        let query = self.weight(query, false)?;
        let mut matches = Matches::new();
        for segment in self.segments() {
            let mut docs = Vec::new();
            self.each_match(&query, segment, |doc, _| docs.push(doc))?;
            matches.push(docs);
        }
        Ok(matches)
    }

    /// How many of `matches` the query matches too.
    pub fn count_among(&self, matches: &Matches, query: &dyn Query) -> Result<u64> {
        let query = self.weight(query, false)?;
        let mut count = 0;
        for (segment, docs) in self.segments().iter().zip(matches).filter(|it| !it.1.is_empty()) {
            self.allowance.check_time()?;
            let mut scorer = query.weight.scorer(segment, 1.0)?;
            for &doc in docs {
                if scorer.doc() < doc {
                    scorer.seek(doc);
                }
                count += u64::from(scorer.doc() == doc);
            }
        }
        Ok(count)
    }
}

/// A query that is ready to be run on each segment.
pub struct ReadyQuery {
    weight: Box<dyn Weight>,
    needs_scores: bool,
}
