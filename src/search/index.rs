//! One committed state of the index, which can be searched.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tantivy::collector::{Count, TopDocs};
use tantivy::query::TermQuery;
use tantivy::schema::Value as _;
use tantivy::{Order, Searcher, TantivyDocument, Term};

use super::document::stored_fields;
use super::error::Result;
use super::fields::Field;
use super::schema::{FLAW_NAME, IndexLayout, ROW_NAME, term_query};
use crate::rules::object::access::PUBLIC_READER;
use crate::types::Pid;

/// How far the store's changes have been followed. Committed with the documents that it covers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct IndexPosition {
    /// The `SCHEMA_VERSION` of the release that began the index.
    pub schema: u32,
    /// The number of the last change that is indexed.
    pub reached: u64,
    /// The store's last change when this index was begun. The index is partial until it gets there.
    pub whole_at: u64,
}

impl IndexPosition {
    pub fn is_rebuilding(self) -> bool {
        self.reached < self.whole_at
    }
}

#[derive(Clone)]
pub struct Index {
    pub(super) searcher: Searcher,
    pub(super) layout: Arc<IndexLayout>,
    pub position: IndexPosition,
    /// Whether this index no longer follows the store, because another is being built in its place.
    pub(super) is_superseded: bool,
    pub objects: u64,
    /// How many of the objects have a document that could not be read, or not in full.
    pub unparsed: u64,
    /// How many of the objects anyone may read.
    pub(super) public: u64,
}

/// What a host can search at one moment.
#[derive(Clone)]
pub struct Indexes {
    /// The index that follows the store, as of its last commit.
    pub current: Index,
    /// The index that answers in its place while it is being built.
    pub superseded: Option<Index>,
}

pub fn public_objects(layout: &IndexLayout) -> TermQuery {
    term_query(Term::from_field_text(layout.readers, PUBLIC_READER))
}

impl Index {
    /// Blocks. Counts the objects here, once, so that no report has to.
    pub(super) fn new(
        searcher: Searcher,
        layout: Arc<IndexLayout>,
        position: IndexPosition,
    ) -> Result<Self> {
        let objects = searcher.search(&layout.objects_with(Field::Id.as_str()), &Count)? as u64;
        let unparsed = searcher.search(&layout.objects_with(FLAW_NAME), &Count)? as u64;
        let public = searcher.search(&public_objects(&layout), &Count)? as u64;
        Ok(Self { searcher, layout, position, is_superseded: false, objects, unparsed, public })
    }

    /// Whether a search may miss objects, and not only for the indexer's usual lag.
    pub fn is_partial(&self) -> bool {
        self.is_superseded || self.position.is_rebuilding()
    }

    /// Blocks. A page of the objects whose document has a flaw, each with the flaw.
    pub fn flaws(&self, skip: usize, limit: usize) -> Result<Vec<(Pid, String)>> {
        let page = TopDocs::with_limit(limit.max(1))
            .and_offset(skip)
            .order_by_u64_field(ROW_NAME, Order::Asc);
        let mut flaws = Vec::new();
        for (_, address) in self.searcher.search(&self.layout.objects_with(FLAW_NAME), &page)? {
            let document: TantivyDocument = self.searcher.doc(address)?;
            let fields = stored_fields(&self.layout, &document, &[Field::Id]);
            let flaw = document.get_first(self.layout.flaw).and_then(|value| value.as_str());
            if let Some(pid) = fields.texts(Field::Id).find_map(|id| id.parse().ok()) {
                flaws.push((pid, flaw.unwrap_or_default().to_owned()));
            }
        }
        Ok(flaws)
    }
}
