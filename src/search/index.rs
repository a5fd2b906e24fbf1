//! The tantivy index: its schema, the conversion between an object's fields and a tantivy document,
//! and one committed state to search.
//!
//! The index holds two kinds of tantivy document: one for each searchable object, and one for each
//! link from a resource map to a member (see `links`).

use serde::{Deserialize, Serialize};
use tantivy::collector::{Count, TopDocs};
use tantivy::query::TermQuery;
use tantivy::schema::{
    self, FAST, INDEXED, IndexRecordOption, STORED, STRING, Schema, TextFieldIndexing, TextOptions,
    Value as _,
};
use tantivy::{Order, Searcher, TantivyDocument, Term};

use super::error::Result;
use super::fields::{Field, Kind, Value};
use super::object_fields::ObjectFields;
use super::words::{FOLDED, STEMS, WORDS};
use crate::model::record::Record;
use crate::rules::object::access::{PUBLIC_READER, readers_of};
use crate::types::{Pid, Timestamp};

/// An index of another version is thrown away and rebuilt.
pub const SCHEMA_VERSION: u32 = 1;

/// A field that callers cannot name. These follow DataONE's fields, in the order of [`schema()`].
const fn internal(position: u32) -> schema::Field {
    schema::Field::from_field_id(Field::ALL.len() as u32 + position)
}

/// The record's row, which is the same on every host.
pub const ROW: schema::Field = internal(0);
pub const ROW_NAME: &str = "_row";
/// The names of those who may read the object.
pub const READERS: schema::Field = internal(1);
/// The names of the fields that the object has, and `FLAWED` if it has a flaw.
pub const HAS: schema::Field = internal(2);
/// The words of `text` as they stand, since a wildcard cannot match stems.
pub const UNSTEMMED: schema::Field = internal(3);
/// Why the object's document could not be parsed.
const FLAW: schema::Field = internal(4);
/// In a link, the pid of the resource map.
pub const MAP: schema::Field = internal(5);
/// In a link, the pid or series identifier of the member.
pub const MEMBER: schema::Field = internal(6);
/// In a link, the whole link in its encoded form.
pub const LINK: schema::Field = internal(7);

const FLAWED: &str = "_flaw";

impl From<Field> for schema::Field {
    fn from(field: Field) -> Self {
        Self::from_field_id(field as u32)
    }
}

/// tantivy numbers fields in the order in which they are added, and the constants above rely on
/// that.
pub fn schema() -> Schema {
    let mut builder = Schema::builder();
    let split = |analyzer, detail| {
        let indexing =
            TextFieldIndexing::default().set_tokenizer(analyzer).set_index_option(detail);
        TextOptions::default().set_indexing_options(indexing)
    };
    let with_positions = |analyzer| split(analyzer, IndexRecordOption::WithFreqsAndPositions);
    for field in Field::ALL {
        let name = field.as_str();
        match field.kind() {
            Kind::Exact | Kind::Flag => builder.add_text_field(name, STRING | STORED | FAST),
            Kind::Words if *field == Field::Text => {
                builder.add_text_field(name, with_positions(STEMS))
            }
            Kind::Words if field.is_sortable() => {
                builder.add_text_field(name, with_positions(WORDS).set_stored().set_fast(FOLDED))
            }
            Kind::Words => builder.add_text_field(name, with_positions(WORDS) | STORED),
            Kind::Count => builder.add_u64_field(name, STORED | FAST),
            Kind::Degrees => builder.add_f64_field(name, STORED | FAST),
            // In milliseconds, because tantivy's own dates reach back only to 1677.
            Kind::Date => builder.add_i64_field(name, STORED | FAST),
        };
    }
    builder.add_u64_field(ROW_NAME, INDEXED | FAST);
    builder.add_text_field("_readers", STRING);
    builder.add_text_field("_has", STRING);
    builder.add_text_field("_unstemmed", split(WORDS, IndexRecordOption::Basic));
    builder.add_text_field(FLAWED, STORED);
    builder.add_text_field("_map", STRING);
    builder.add_text_field("_member", STRING);
    builder.add_bytes_field("_link", STORED);
    builder.build()
}

pub fn term_query(term: Term) -> TermQuery {
    TermQuery::new(term, IndexRecordOption::Basic)
}

/// Finds the objects that have a value in the field of this name.
pub fn objects_with(field_name: &str) -> TermQuery {
    term_query(Term::from_field_text(HAS, field_name))
}

pub fn public_objects() -> TermQuery {
    term_query(Term::from_field_text(READERS, PUBLIC_READER))
}

/// The tantivy document of one object. `flaw` says why its own document could not be parsed.
pub fn to_document(
    row: u64,
    record: &Record,
    fields: &ObjectFields,
    flaw: Option<&str>,
) -> TantivyDocument {
    let mut document = TantivyDocument::new();
    for (&field, values) in &fields.0 {
        document.add_text(HAS, field.as_str());
        for value in values {
            match value {
                Value::Text(text) => document.add_text(field.into(), text),
                Value::Flag(flag) => document.add_text(field.into(), flag.to_string()),
                Value::Count(count) => document.add_u64(field.into(), *count),
                Value::Degrees(degrees) => document.add_f64(field.into(), *degrees),
                Value::Date(date) => document.add_i64(field.into(), date.millis()),
            }
        }
    }
    // A search in `text` also finds an object by its names, since a data object has no other text.
    for field in [Field::Text, Field::Id, Field::SeriesId, Field::FileName] {
        let Some(values) = fields.0.get(&field) else { continue };
        for text in values.iter().map(Value::to_string) {
            document.add_text(UNSTEMMED, &text);
            if field != Field::Text {
                document.add_text(Field::Text.into(), &text);
            }
        }
    }
    document.add_text(HAS, Field::Text.as_str());
    document.add_u64(ROW, row);
    for reader in readers_of(&record.meta) {
        document.add_text(READERS, reader);
    }
    if let Some(flaw) = flaw {
        document.add_text(HAS, FLAWED);
        document.add_text(FLAW, flaw);
    }
    document
}

/// Reads the `wanted` fields back from a tantivy document.
pub fn stored_fields(document: &TantivyDocument, wanted: &[Field]) -> ObjectFields {
    let mut fields = ObjectFields::default();
    for &field in wanted {
        let values = document.get_all(field.into()).filter_map(|stored| match field.kind() {
            Kind::Exact | Kind::Words => stored.as_str().map(|text| Value::Text(text.into())),
            Kind::Flag => stored.as_str().map(|text| Value::Flag(text == "true")),
            Kind::Count => stored.as_u64().map(Value::Count),
            Kind::Degrees => stored.as_f64().map(Value::Degrees),
            Kind::Date => stored.as_i64().map(|millis| Value::Date(Timestamp::from_millis(millis))),
        });
        for value in values {
            fields.add(field, value);
        }
    }
    fields
}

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

/// One committed state of the index, which can be searched.
#[derive(Clone)]
pub struct Index {
    pub(super) searcher: Searcher,
    pub position: IndexPosition,
    pub objects: u64,
    /// How many of the objects have a document that could not be parsed.
    pub unparsed: u64,
    /// How many of the objects anyone may read.
    pub(super) public: u64,
}

impl Index {
    /// Blocks. Counts the objects here, once, so that no report has to.
    pub(super) fn new(searcher: Searcher, position: IndexPosition) -> Result<Self> {
        let objects = searcher.search(&objects_with(Field::Id.as_str()), &Count)? as u64;
        let unparsed = searcher.search(&objects_with(FLAWED), &Count)? as u64;
        let public = searcher.search(&public_objects(), &Count)? as u64;
        Ok(Self { searcher, position, objects, unparsed, public })
    }

    /// Blocks. A page of the objects whose document could not be parsed, each with the cause.
    pub fn flaws(&self, skip: usize, limit: usize) -> Result<Vec<(Pid, String)>> {
        let page = TopDocs::with_limit(limit.max(1))
            .and_offset(skip)
            .order_by_u64_field(ROW_NAME, Order::Asc);
        let mut flaws = Vec::new();
        for (_, address) in self.searcher.search(&objects_with(FLAWED), &page)? {
            let document: TantivyDocument = self.searcher.doc(address)?;
            let text = |field| {
                document.get_first(field).and_then(|value| value.as_str()).unwrap_or_default()
            };
            if let Ok(pid) = text(Field::Id.into()).parse() {
                flaws.push((pid, text(FLAW).to_owned()));
            }
        }
        Ok(flaws)
    }
}
