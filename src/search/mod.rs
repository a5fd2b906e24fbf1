//! The search index of one host. It is derived from the store, so it can always be rebuilt.
//!
//! `fields` declares DataONE's fields, `extract` reads them from documents, `writer` follows the
//! store's changes into tantivy, and `solr` answers queries. `view` shows one object's fields as HTML.

mod batch_links;
mod committed;
mod document;
mod echo;
mod error;
mod extract;
mod fields;
mod folder;
mod index;
mod kept;
mod links;
mod object_fields;
mod on_disk;
mod relations;
mod schema;
pub mod solr;
pub mod view;
mod words;
mod writer;

pub use echo::echo_fields;
pub use error::{Result, SearchError};
pub use index::{Index, Indexes};
pub use writer::IndexUpdater;
