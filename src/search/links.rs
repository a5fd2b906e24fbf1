//! The tantivy documents that link a resource map to each of its members.
//!
//! A member may be indexed before or after its maps. The links are kept in the index, so that
//! whenever a member is indexed it can find its maps without their being parsed again.

use serde::{Deserialize, Serialize};
use tantivy::collector::DocSetCollector;
use tantivy::schema::Value as _;
use tantivy::{Searcher, TantivyDocument, Term};

use super::error::Result;
use super::index::{LINK, MAP, MEMBER, term_query};
use super::packages::Relations;
use crate::types::Pid;

#[derive(Serialize, Deserialize)]
pub struct PackageLink {
    pub map: Pid,
    pub member: Pid,
    pub relations: Relations,
}

impl PackageLink {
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
        let query = term_query(Term::from_field_text(side, pid.as_str()));
        let mut addresses = Vec::from_iter(searcher.search(&query, &DocSetCollector)?);
        addresses.sort();
        let mut links = Vec::new();
        for address in addresses {
            let document: TantivyDocument = searcher.doc(address)?;
            let bytes = document.get_first(LINK).and_then(|value| value.as_bytes());
            let link = postcard::from_bytes(bytes.unwrap_or_default());
            links.push(link.map_err(std::io::Error::other)?);
        }
        Ok(links)
    }
}
