//! The result of reading a document.

use crate::search::object_fields::ObjectFields;
use crate::search::relations::StatedRelations;

/// What one document gives.
#[derive(Debug, Default)]
pub struct Extracted {
    /// The fields of the object that the document is.
    pub fields: ObjectFields,
    pub relations: StatedRelations,
    /// What could not be read, although it should have given a value.
    pub flaw: Option<String>,
}
