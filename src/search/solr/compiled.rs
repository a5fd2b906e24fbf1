//! A query as tantivy runs it.

use tantivy::query::{ConstScoreQuery, EmptyQuery, Query};

pub type CompiledQuery = Box<dyn Query>;

/// Gives every match the score 1. Left to tantivy, a query that matches a whole segment scores
/// nothing there, and since hosts differ in their segments, they would rank differently.
pub fn scoring_one(query: impl Query) -> CompiledQuery {
    Box::new(ConstScoreQuery::new(Box::new(query), 1.0))
}

pub fn nothing() -> CompiledQuery {
    Box::new(EmptyQuery)
}
