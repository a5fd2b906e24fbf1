//! Reads what we index from science metadata, resource maps and annotations.
//!
//! `utf8` decodes a document. For science metadata, `parse` has `xml` or `json_ld` make a `tree` of it,
//! `standards` says at which `path` each standard keeps each value, and `description` reads those
//! values. For a resource map, `rdf` parses it and `resource_map` derives its relations. Every error
//! here is a text that says what is wrong with the document.

mod annotation;
mod area;
mod collection_query;
mod dates;
mod dcsv;
mod description;
mod extracted;
mod json_ld;
mod parse;
mod path;
mod rdf;
mod resource_map;
mod standards;
mod tree;
mod utf8;
mod xml;

#[cfg(test)]
mod tests;

pub use extracted::Extracted;
use utf8::Chunks;

use super::fields::Field;
use crate::model::record::Record;
use crate::types::FormatType;

const RESOURCE_MAP_FORMAT: &str = "http://www.openarchives.org/ore/terms";
const ANNOTATION_FORMAT: &str = "http://docs.annotatorjs.org/en/v1.2.x/annotation-format.html";

/// What an object's format says about its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DocumentKind {
    ResourceMap,
    Annotation,
    /// Science metadata. Its standard is recognised from its content.
    Metadata,
    Other,
}

impl DocumentKind {
    pub fn of(record: &Record) -> Self {
        match record.meta.format.as_str() {
            RESOURCE_MAP_FORMAT => Self::ResourceMap,
            ANNOTATION_FORMAT => Self::Annotation,
            _ if record.format_type == Some(FormatType::Metadata) => Self::Metadata,
            _ => Self::Other,
        }
    }
}

/// Reads the record's document. The error says why none of it can be read.
pub fn extract(record: &Record, chunks: Chunks<'_>) -> Result<Extracted, String> {
    let pid = &record.meta.pid;
    match DocumentKind::of(record) {
        DocumentKind::ResourceMap => {
            let relations = resource_map::resource_map(pid, chunks)?;
            Ok(Extracted { relations, ..Extracted::default() })
        }
        DocumentKind::Annotation => annotation::annotation(pid, chunks),
        DocumentKind::Metadata => {
            let mut extracted = description::description(&parse::to_tree(chunks)?);
            extracted.fields.add_texts(Field::FileId, [pid]);
            Ok(extracted)
        }
        // Only science metadata is expected to have fields.
        DocumentKind::Other => {
            Ok(Extracted { flaw: None, ..description::description(&parse::to_tree(chunks)?) })
        }
    }
}
