//! The part of Solr's select handler that DataONE's clients use. Any other parameter or syntax is
//! refused, with an error that names it.
//!
//! `request` checks the parameters, `syntax` parses a query, `compile` turns it into tantivy's,
//! `run` searches, `ranking` orders the hits, and `reply` writes them out.

mod compile;
mod date_math;
mod engine;
mod ranking;
mod reply;
mod request;
mod run;
mod syntax;

pub use engine::{ENGINE, EngineDescription, EngineList};
pub use reply::SolrReply;
pub use request::SolrRequest;
pub use run::run;
