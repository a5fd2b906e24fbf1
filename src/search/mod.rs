//! The search index of one host. It is derived from the store, so it can always be rebuilt.
//!
//! `extract` reads metadata documents and resource maps, `writer` follows the store's changes into
//! tantivy, and `solr` answers queries.

mod committed;
mod echo;
mod error;
mod extract;
mod fields;
mod folder;
mod index;
mod links;
mod object_fields;
mod packages;
pub mod solr;
mod words;
mod writer;

pub use echo::echo_fields;
pub use error::{Result, SearchError};
pub use index::Index;
pub use writer::IndexUpdater;
