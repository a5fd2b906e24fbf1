//! The schema of the tantivy index, and the way to find a field in an index of any schema.
//!
//! The index holds two kinds of tantivy document: one for each object that is not deleted, and one
//! for each link from a resource map or an annotation to an object (see `links`).

use std::collections::HashMap;

use tantivy::query::TermQuery;
use tantivy::schema::{
    self, FAST, FieldType, INDEXED, IndexRecordOption, NumericOptions, STORED, Schema,
    SchemaBuilder, TextFieldIndexing, TextOptions,
};
use tantivy::{TantivyError, Term};

use super::fields::{Field, FieldKind};
use super::words::Analyzer;

/// An index of another version is built again, and answers searches only until that is done.
pub const SCHEMA_VERSION: u32 = 3;

/// The record's row, which is the same on every host.
pub const ROW_NAME: &str = "_row";
/// The name under which `IndexLayout::has` lists the objects that have a flaw.
pub const FLAW_NAME: &str = "_flaw";
const READERS_NAME: &str = "_readers";
const HAS_NAME: &str = "_has";
const UNSTEMMED_NAME: &str = "_unstemmed";

// A search reads the links of a superseded index too, if it has annotations. So a later schema must
// keep the numbers of these fields and the encoding of a link.

/// In a link, the pid of the resource map or annotation that states it.
pub const STATED_BY: schema::Field = schema::Field::from_field_id(0);
/// In a link, the pid or series identifier of the object that it adds to.
pub const TARGET: schema::Field = schema::Field::from_field_id(1);
/// In a link, the whole link in its encoded form.
pub const LINK: schema::Field = schema::Field::from_field_id(2);

pub fn current_schema() -> Schema {
    let mut builder = Schema::builder();
    // tantivy numbers fields in the order in which they are added, and the constants rely on that.
    builder.add_text_field("_stated_by", verbatim());
    builder.add_text_field("_target", verbatim());
    builder.add_bytes_field("_link", STORED);

    builder.add_u64_field(ROW_NAME, INDEXED | FAST);
    builder.add_text_field(READERS_NAME, verbatim());
    builder.add_text_field(HAS_NAME, verbatim());
    builder.add_text_field(FLAW_NAME, STORED);
    let unstemmed = unscored().set_tokenizer(Analyzer::Compounds.as_str());
    builder.add_text_field(UNSTEMMED_NAME, TextOptions::default().set_indexing_options(unstemmed));

    for field in Field::all_named().filter(|it| it.is_filled() && it.indexed_as() == *it) {
        add_field(&mut builder, field);
    }
    builder.build()
}

/// A field's length counts only in scores, and would take a byte for every object and field.
fn unscored() -> TextFieldIndexing {
    TextFieldIndexing::default().set_fieldnorms(false).set_index_option(IndexRecordOption::Basic)
}

fn verbatim() -> TextOptions {
    TextOptions::default().set_indexing_options(unscored().set_tokenizer("raw"))
}

fn analyzed(analyzer: Analyzer) -> TextOptions {
    let indexing = TextFieldIndexing::default()
        .set_tokenizer(analyzer.as_str())
        .set_fieldnorms(matches!(analyzer, Analyzer::Unicode | Analyzer::CompoundStems))
        .set_index_option(IndexRecordOption::WithFreqsAndPositions);
    TextOptions::default().set_indexing_options(indexing)
}

fn add_field(builder: &mut SchemaBuilder, field: Field) -> schema::Field {
    let name = field.as_str();
    let number = NumericOptions::from(STORED | FAST);
    let (mut options, column_analyzer) = match field.kind() {
        FieldKind::Long => return builder.add_u64_field(name, number),
        FieldKind::Float => return builder.add_f64_field(name, number),
        // Dates are milliseconds, because tantivy's own dates reach back only to 1677.
        FieldKind::Int | FieldKind::Date | FieldKind::Span => {
            return builder.add_i64_field(name, number);
        }
        FieldKind::Exact | FieldKind::Flag => (verbatim(), "raw"),
        FieldKind::Words => (analyzed(Analyzer::Unicode), Analyzer::Folded.as_str()),
        FieldKind::English => (analyzed(Analyzer::CompoundStems), Analyzer::Folded.as_str()),
        FieldKind::Sku => (analyzed(Analyzer::Sku), Analyzer::Sku.as_str()),
        FieldKind::Spaces => (analyzed(Analyzer::Spaces), Analyzer::Spaces.as_str()),
        FieldKind::Letters => (analyzed(Analyzer::Letters), Analyzer::Letters.as_str()),
    };
    if field.declaration().has_column {
        options = options.set_fast(column_analyzer);
    }
    // A copy is returned from its source's values.
    if field.source() == field && field.is_returned() {
        options = options.set_stored();
    }
    builder.add_text_field(name, options)
}

/// Where and how one index holds one of DataONE's fields.
#[derive(Debug, Clone, Copy)]
pub struct IndexedField {
    pub id: schema::Field,
    pub name: &'static str,
    /// Absent if values are indexed as they stand.
    pub analyzer: Option<Analyzer>,
    pub has_column: bool,
}

/// The fields of one index, found by their names, so that an earlier release's can be searched too.
#[derive(Debug)]
pub struct IndexLayout {
    fields: HashMap<Field, IndexedField>,
    pub row: schema::Field,
    /// The names of those who may read the object.
    pub readers: schema::Field,
    /// The names of the fields that the object has.
    pub has: schema::Field,
    /// The words of `text` as they stand, since a wildcard cannot match stems.
    pub unstemmed: schema::Field,
    /// What is wrong with the object's document.
    pub flaw: schema::Field,
}

impl IndexLayout {
    pub fn of(schema: &Schema) -> tantivy::Result<Self> {
        let mut fields = HashMap::new();
        for field in Field::all_named() {
            let Ok(id) = schema.get_field(field.as_str()) else { continue };
            let entry = schema.get_field_entry(id);
            let analyzer = analyzer_of(entry.field_type())?;
            let has_column = entry.is_fast();
            fields.insert(field, IndexedField { id, name: field.as_str(), analyzer, has_column });
        }
        Ok(Self {
            fields,
            row: schema.get_field(ROW_NAME)?,
            readers: schema.get_field(READERS_NAME)?,
            has: schema.get_field(HAS_NAME)?,
            unstemmed: schema.get_field(UNSTEMMED_NAME)?,
            flaw: schema.get_field(FLAW_NAME)?,
        })
    }

    /// Absent if nothing fills the field, or the index is older than it.
    pub fn find(&self, field: Field) -> Option<IndexedField> {
        self.fields.get(&field.indexed_as()).copied()
    }

    /// Finds the objects that have a value in the field of this name.
    pub fn objects_with(&self, field_name: &str) -> TermQuery {
        term_query(Term::from_field_text(self.has, field_name))
    }
}

fn analyzer_of(field_type: &FieldType) -> tantivy::Result<Option<Analyzer>> {
    let FieldType::Str(options) = field_type else { return Ok(None) };
    match options.get_indexing_options().map(TextFieldIndexing::tokenizer) {
        None | Some("raw") => Ok(None),
        Some(name) => match name.parse() {
            Ok(analyzer) => Ok(Some(analyzer)),
            Err(_) => Err(TantivyError::SchemaError(format!("its analyzer {name} is unknown"))),
        },
    }
}

pub fn term_query(term: Term) -> TermQuery {
    TermQuery::new(term, IndexRecordOption::Basic)
}
