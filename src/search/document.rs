//! Converts between an object's fields and its tantivy document.

use tantivy::TantivyDocument;
use tantivy::schema::Value as _;

use super::fields::{Field, FieldKind, Value};
use super::object_fields::ObjectFields;
use super::schema::{FLAW_NAME, IndexLayout};
use crate::model::record::Record;
use crate::rules::object::access::readers_of;
use crate::types::Timestamp;

/// A search in `text` also finds an object by these, since a data object has no other text.
const NAMES: [Field; 3] = [Field::Id, Field::SeriesId, Field::FileName];

/// The tantivy document of one object. `flaw` says what is wrong with its own document.
pub fn to_document(
    layout: &IndexLayout,
    row: u64,
    record: &Record,
    fields: &ObjectFields,
    flaw: Option<&str>,
) -> TantivyDocument {
    let mut document = TantivyDocument::new();
    for field in Field::all_named().filter(|field| field.indexed_as() == *field) {
        let values = fields.values(field.source());
        if values.is_empty() {
            continue;
        }
        let Some(indexed) = layout.find(field) else { continue };
        if field.source() == field && field != Field::Text {
            document.add_text(layout.has, field.as_str());
        }
        for value in values {
            match value {
                Value::Text(text) => document.add_text(indexed.id, text),
                Value::Flag(flag) => document.add_text(indexed.id, flag.to_string()),
                Value::Int(number) => document.add_i64(indexed.id, *number),
                Value::Long(number) => document.add_u64(indexed.id, *number),
                Value::Float(number) => document.add_f64(indexed.id, *number),
                Value::Date(date) => document.add_i64(indexed.id, date.millis()),
            }
        }
    }
    for text in fields.texts(Field::Text) {
        document.add_text(layout.unstemmed, text);
    }
    if let Some(text_field) = layout.find(Field::Text) {
        for name in NAMES.into_iter().flat_map(|field| fields.texts(field)) {
            document.add_text(text_field.id, name);
            document.add_text(layout.unstemmed, name);
        }
    }
    document.add_text(layout.has, Field::Text.as_str());
    document.add_u64(layout.row, row);
    for reader in readers_of(&record.meta) {
        document.add_text(layout.readers, reader);
    }
    if let Some(flaw) = flaw {
        document.add_text(layout.has, FLAW_NAME);
        document.add_text(layout.flaw, flaw);
    }
    document
}

/// Reads from a tantivy document the values that the `wanted` fields are returned from.
pub fn stored_fields(
    layout: &IndexLayout,
    document: &TantivyDocument,
    wanted: &[Field],
) -> ObjectFields {
    let mut fields = ObjectFields::default();
    for source in wanted.iter().map(|field| field.source()) {
        let Some(indexed) = layout.find(source) else { continue };
        let values = document.get_all(indexed.id).filter_map(|stored| match source.kind() {
            FieldKind::Flag => stored.as_str().map(|text| Value::Flag(text == "true")),
            FieldKind::Int => stored.as_i64().map(Value::Int),
            FieldKind::Long => stored.as_u64().map(Value::Long),
            FieldKind::Float => stored.as_f64().map(Value::Float),
            FieldKind::Date | FieldKind::Span => {
                stored.as_i64().map(Timestamp::from_millis).map(Value::Date)
            }
            _ => stored.as_str().map(|text| Value::Text(text.into())),
        });
        fields.set(source, values.collect());
    }
    fields
}
