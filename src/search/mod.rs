//! The search index of one host. It is derived from the store, and can always be made anew.
//!
//! `extract` reads documents, `writer` follows the store into tantivy, and `solr` answers queries.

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

pub use echo::entries_for;
pub use error::{Result, SearchError};
pub use index::Index;
pub use writer::Writer;
