//! The tantivy index: its schema, entries as its documents, and a committed state to search.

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

const fn own(position: u32) -> schema::Field {
    schema::Field::from_field_id(Field::ALL.len() as u32 + position)
}

/// The record's row, which is the same on every host.
pub const ROW: schema::Field = own(0);
pub const ROW_NAME: &str = "_row";
pub const READERS: schema::Field = own(1);
/// The names of the fields that the entry has, and `FLAWED`.
pub const HAS: schema::Field = own(2);
/// The words of `text` as they stand, since a wildcard cannot match stems.
pub const UNSTEMMED: schema::Field = own(3);
const FLAW: schema::Field = own(4);
pub const MAP: schema::Field = own(5);
pub const MEMBER: schema::Field = own(6);
pub const LINK: schema::Field = own(7);

const FLAWED: &str = "_flaw";

impl From<Field> for schema::Field {
    fn from(field: Field) -> Self {
        Self::from_field_id(field as u32)
    }
}

/// Fields are numbered in the order in which they are added.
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

pub fn public_objects() -> TermQuery {
    term_query(Term::from_field_text(READERS, PUBLIC_READER))
}

pub fn to_document(
    row: u64,
    record: &Record,
    entry: &ObjectFields,
    flaw: Option<&str>,
) -> TantivyDocument {
    let mut document = TantivyDocument::new();
    for (&field, values) in &entry.0 {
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
    // `text` also finds an object by its names, which are all that data has.
    let of_text = [Field::Text, Field::Id, Field::SeriesId, Field::FileName];
    for (field, values) in of_text.iter().filter_map(|field| entry.0.get_key_value(field)) {
        for text in values.iter().map(Value::to_string) {
            document.add_text(UNSTEMMED, &text);
            if *field != Field::Text {
                document.add_text(Field::Text.into(), &text);
            }
        }
    }
    document.add_text(HAS, Field::Text.as_str());
    document.add_u64(ROW, row);
    readers_of(&record.meta).for_each(|reader| document.add_text(READERS, reader));
    if let Some(flaw) = flaw {
        document.add_text(HAS, FLAWED);
        document.add_text(FLAW, flaw);
    }
    document
}

pub fn stored_fields(document: &TantivyDocument, wanted: &[Field]) -> ObjectFields {
    let mut entry = ObjectFields::default();
    for &field in wanted {
        let values = document.get_all(field.into()).filter_map(|stored| match field.kind() {
            Kind::Exact | Kind::Words => stored.as_str().map(|text| Value::Text(text.into())),
            Kind::Flag => stored.as_str().map(|text| Value::Flag(text == "true")),
            Kind::Count => stored.as_u64().map(Value::Count),
            Kind::Degrees => stored.as_f64().map(Value::Degrees),
            Kind::Date => stored.as_i64().map(|millis| Value::Date(Timestamp::from_millis(millis))),
        });
        values.for_each(|value| entry.add(field, value));
    }
    entry
}

/// How far the store's changes have been followed. Committed with the documents that it covers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    pub schema: u32,
    pub reached: u64,
    /// The last change at the time that this index was begun.
    pub whole_at: u64,
}

impl Position {
    pub fn is_rebuilding(self) -> bool {
        self.reached < self.whole_at
    }
}

/// One committed state.
#[derive(Clone)]
pub struct Index {
    pub(super) searcher: Searcher,
    pub position: Position,
    pub objects: u64,
    /// Those of them whose document could not be parsed.
    pub unparsed: u64,
    pub(super) public: u64,
}

impl Index {
    /// Blocks. Counts once, so that no report has to.
    pub(super) fn new(searcher: Searcher, position: Position) -> Result<Self> {
        let having = |name| searcher.search(&term_query(Term::from_field_text(HAS, name)), &Count);
        let (objects, unparsed) = (having(Field::Id.as_str())? as u64, having(FLAWED)? as u64);
        let public = searcher.search(&public_objects(), &Count)? as u64;
        Ok(Self { searcher, position, objects, unparsed, public })
    }

    /// Blocks. A page of the unparsed, each with the cause.
    pub fn flaws(&self, skip: usize, limit: usize) -> Result<Vec<(Pid, String)>> {
        let page = TopDocs::with_limit(limit.max(1))
            .and_offset(skip)
            .order_by_u64_field(ROW_NAME, Order::Asc);
        let mut flaws = Vec::new();
        for (_, address) in
            self.searcher.search(&term_query(Term::from_field_text(HAS, FLAWED)), &page)?
        {
            let document: TantivyDocument = self.searcher.doc(address)?;
            let text =
                |field| document.get_first(field).and_then(|it| it.as_str()).unwrap_or_default();
            flaws.extend(text(Field::Id.into()).parse().map(|pid| (pid, text(FLAW).to_owned())));
        }
        Ok(flaws)
    }
}
