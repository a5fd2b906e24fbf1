//! The part of Solr's select handler that DataONE's clients use. Any other parameter or syntax is
//! refused, with an error that names it.
//!
//! | Step | Files |
//! | --- | --- |
//! | Read the request | `parameters`, `request`, `summary_request`; `query_reader`, `local_parameters` and `syntax` for a query, `literals` and `date_math` for a value |
//! | Turn its queries into tantivy's | `compile`, `compiled`, `wildcards`, `access` |
//! | Find and order the objects | `run`, `search`, `allowance`, `scoring`, `ranking`, `groups` |
//! | Summarise them | `facets`, `ranges`, `stats`, which use `counting` and `columns` |
//! | Write the reply | `reply`, `items` |

mod access;
mod allowance;
mod columns;
mod compile;
mod compiled;
mod counting;
mod date_math;
mod engine;
mod facets;
mod groups;
mod items;
mod literals;
mod local_parameters;
mod parameters;
mod query_reader;
mod ranges;
mod ranking;
mod reply;
mod request;
mod run;
mod scoring;
mod search;
mod stats;
mod summary_request;
mod syntax;
mod wildcards;

pub use engine::{ENGINE, EngineDescription, EngineList};
pub use reply::SolrReply;
pub use request::SolrRequest;
pub use run::run;
