//! The statistics from which scores are computed.

use tantivy::collector::Count;
use tantivy::query::{Bm25StatisticsProvider, BooleanQuery};
use tantivy::{TantivyError, Term};

use super::allowance::SearchAllowance;
use crate::search::fields::Field;
use crate::search::index::{Index, public_objects};
use crate::search::schema::term_query;

/// The statistics for scoring, taken from public objects only. tantivy's own figures count private
/// objects, which a score would give away. They also count deleted objects until those are merged
/// out, which differs between hosts.
pub struct PublicStatistics<'a> {
    pub index: &'a Index,
    pub allowance: &'a SearchAllowance,
}

impl Bm25StatisticsProvider for PublicStatistics<'_> {
    fn total_num_tokens(&self, field: tantivy::schema::Field) -> tantivy::Result<u64> {
        let usual_words = match Field::named(self.index.searcher.schema().get_field_name(field)) {
            Ok(Field::Text) => 500,
            Ok(Field::Abstract) => 100,
            _ => 10,
        };
        Ok(usual_words * self.total_num_docs()?)
    }

    fn total_num_docs(&self) -> tantivy::Result<u64> {
        Ok(self.index.public.max(1))
    }

    fn doc_freq(&self, term: &Term) -> tantivy::Result<u64> {
        self.allowance
            .check_time()
            .map_err(|late| TantivyError::InvalidArgument(late.description))?;
        let both = BooleanQuery::intersection(vec![
            Box::new(term_query(term.clone())),
            Box::new(public_objects(&self.index.layout)),
        ]);
        Ok(self.index.searcher.search(&both, &Count)? as u64)
    }
}
