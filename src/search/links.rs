//! The tantivy documents that link a resource map or an annotation to each object that it adds to.
//!
//! An object may be indexed before or after the documents that name it. The links are kept in the
//! index, so that whenever an object is indexed it can find them without a document's being parsed
//! again.

use serde::{Deserialize, Serialize};
use tantivy::collector::{DocSetCollector, TopDocs};
use tantivy::schema::Value as _;
use tantivy::{DocAddress, Searcher, TantivyDocument, Term};

use super::error::Result;
use super::extract::DocumentKind;
use super::relations::Relations;
use super::schema::{LINK, STATED_BY, TARGET, term_query};
use crate::model::record::Record;
use crate::types::Pid;

/// Which of the objects that a document names gain its relations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum LinkScope {
    All,
    /// An archived package is still shown whole, but a current object is no longer part of it.
    Archived,
}

impl LinkScope {
    /// Absent if the record's document adds nothing to other objects.
    pub fn of(record: &Record) -> Option<Self> {
        let states_links = match DocumentKind::of(record) {
            DocumentKind::ResourceMap => true,
            // Its comment is shown to all who may read the annotated object.
            DocumentKind::Annotation => record.meta.is_public(),
            DocumentKind::Metadata | DocumentKind::Other => false,
        };
        if !states_links || record.deleted || record.kept_document().is_none() {
            None
        } else if record.meta.archived {
            Some(Self::Archived)
        } else {
            Some(Self::All)
        }
    }

    pub fn covers(self, target: &Record) -> bool {
        self == Self::All || target.meta.archived
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ObjectLink {
    pub stated_by: Pid,
    pub target: Pid,
    pub scope: LinkScope,
    pub relations: Relations,
}

impl ObjectLink {
    pub fn to_document(&self) -> TantivyDocument {
        let mut document = TantivyDocument::new();
        document.add_text(STATED_BY, self.stated_by.as_str());
        document.add_text(TARGET, self.target.as_str());
        // Encoding plain data into a Vec cannot fail.
        document.add_bytes(LINK, &postcard::to_stdvec(self).unwrap_or_default());
        document
    }

    fn read(searcher: &Searcher, address: DocAddress) -> Result<Self> {
        let document: TantivyDocument = searcher.doc(address)?;
        let bytes = document.get_first(LINK).and_then(|value| value.as_bytes());
        Ok(postcard::from_bytes(bytes.unwrap_or_default()).map_err(std::io::Error::other)?)
    }

    /// The committed links whose `STATED_BY` or `TARGET` is `pid`.
    pub fn find(searcher: &Searcher, side: tantivy::schema::Field, pid: &Pid) -> Result<Vec<Self>> {
        let query = term_query(Term::from_field_text(side, pid.as_str()));
        let mut addresses = Vec::from_iter(searcher.search(&query, &DocSetCollector)?);
        addresses.sort();
        addresses.into_iter().map(|address| Self::read(searcher, address)).collect()
    }

    /// Any one of the committed links that `pid` states.
    pub fn any_stated_by(searcher: &Searcher, pid: &Pid) -> Result<Option<Self>> {
        let query = term_query(Term::from_field_text(STATED_BY, pid.as_str()));
        let found = searcher.search(&query, &TopDocs::with_limit(1).order_by_score())?;
        found.first().map(|(_, address)| Self::read(searcher, *address)).transpose()
    }
}
