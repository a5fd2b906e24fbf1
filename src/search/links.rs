//! The index's documents that link a resource map to each of its members.

use serde::{Deserialize, Serialize};
use tantivy::collector::DocSetCollector;
use tantivy::schema::Value as _;
use tantivy::{Searcher, TantivyDocument, Term};

use super::error::Result;
use super::index::{LINK, MAP, MEMBER, term_query};
use super::packages::Relations;
use crate::types::Pid;

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub map: Pid,
    pub member: Pid,
    pub links: Relations,
}

impl Link {
    pub fn to_document(&self) -> TantivyDocument {
        let mut document = TantivyDocument::new();
        document.add_text(MAP, self.map.as_str());
        document.add_text(MEMBER, self.member.as_str());
        // Encoding plain data into a Vec cannot fail.
        document.add_bytes(LINK, &postcard::to_stdvec(self).unwrap_or_default());
        document
    }

    /// The committed links whose `MAP` or `MEMBER` is `pid`.
    pub fn find(searcher: &Searcher, side: tantivy::schema::Field, pid: &Pid) -> Result<Vec<Self>> {
        let mut addresses = Vec::from_iter(
            searcher
                .search(&term_query(Term::from_field_text(side, pid.as_str())), &DocSetCollector)?,
        );
        addresses.sort();
        let read = |address| {
            let document: TantivyDocument = searcher.doc(address)?;
            let bytes = document.get_first(LINK).and_then(|value| value.as_bytes());
            Ok(postcard::from_bytes(bytes.unwrap_or_default()).map_err(std::io::Error::other)?)
        };
        addresses.into_iter().map(read).collect()
    }
}
