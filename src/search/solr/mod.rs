//! The part of Solr's select handler that DataONE's clients use. What lies outside it is refused by name.

mod compile;
mod date_math;
mod engine;
mod ranking;
mod reply;
mod request;
mod run;
mod syntax;

pub use engine::{ENGINE, EngineDescription, EngineList};
pub use reply::Reply;
pub use request::Request;
pub use run::run;
