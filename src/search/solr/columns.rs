//! Reads a field's values by object, from one segment.

use tantivy::columnar::{Column, StrColumn};
use tantivy::{DocId, SegmentReader};

use crate::search::error::Result;
use crate::search::fields::{Field, FieldKind, Value};
use crate::search::schema::IndexLayout;

/// A column gives each value as a number that has the value's order. For a text that is its position
/// in the segment's dictionary, so values are compared between segments by their keys: the bytes of
/// a text, or those of the number with the most significant first.
pub enum ValueColumn {
    Numbers(Column<u64>),
    Texts(StrColumn),
}

impl ValueColumn {
    /// Absent if no object of the segment has a value, or the field has no column.
    pub fn open(
        layout: &IndexLayout,
        segment: &SegmentReader,
        field: Field,
    ) -> Result<Option<Self>> {
        let Some(indexed) = layout.find(field).filter(|it| it.has_column) else { return Ok(None) };
        let columns = segment.fast_fields();
        if field.kind().is_number_or_date() {
            Ok(columns.u64_lenient(indexed.name)?.map(|(column, _)| Self::Numbers(column)))
        } else {
            Ok(columns.str(indexed.name)?.map(Self::Texts))
        }
    }

    pub fn numbers(&self) -> &Column<u64> {
        match self {
            Self::Numbers(column) => column,
            Self::Texts(column) => column.ords(),
        }
    }

    /// Replaces the content of `into` with the object's numbers, in order and each once.
    pub fn distinct_numbers(&self, doc: DocId, into: &mut Vec<u64>) {
        into.clear();
        into.extend(self.numbers().values_for_doc(doc));
        into.sort_unstable();
        into.dedup();
    }

    pub fn key_of(&self, number: u64) -> Result<Vec<u8>> {
        let Self::Texts(column) = self else { return Ok(number.to_be_bytes().into()) };
        let mut key = Vec::new();
        column.ord_to_bytes(number, &mut key)?;
        Ok(key)
    }

    /// Absent if the segment has no such text.
    pub fn number_of(&self, key: &[u8]) -> Result<Option<u64>> {
        match self {
            Self::Numbers(_) => Ok(key.try_into().ok().map(u64::from_be_bytes)),
            Self::Texts(column) => Ok(column.dictionary().term_ord(key)?),
        }
    }
}

pub fn value_of_key(kind: FieldKind, key: &[u8]) -> Value {
    match key.try_into() {
        Ok(number) if kind.is_number_or_date() => {
            Value::from_column(kind, u64::from_be_bytes(number))
        }
        _ if kind == FieldKind::Flag => Value::Flag(key == b"true"),
        _ => Value::Text(String::from_utf8_lossy(key).into_owned()),
    }
}
