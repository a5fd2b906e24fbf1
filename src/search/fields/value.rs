//! One value of a field.

use std::fmt;

use tantivy::{f64_to_u64, i64_to_u64, u64_to_f64, u64_to_i64};

use super::declaration::FieldKind;
use crate::types::Timestamp;

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Text(String),
    Flag(bool),
    Int(i64),
    Long(u64),
    Float(f64),
    Date(Timestamp),
}

impl Value {
    /// The number under which a column of the index keeps a number or a date. It has the value's order.
    pub fn to_column(&self) -> Option<u64> {
        match self {
            Self::Text(_) | Self::Flag(_) => None,
            Self::Int(number) => Some(i64_to_u64(*number)),
            Self::Long(number) => Some(*number),
            Self::Float(number) => Some(f64_to_u64(*number)),
            Self::Date(date) => Some(i64_to_u64(date.millis())),
        }
    }

    /// The reverse of `to_column`, for a field of numbers or dates.
    pub fn from_column(kind: FieldKind, number: u64) -> Self {
        match kind {
            FieldKind::Int => Self::Int(u64_to_i64(number)),
            FieldKind::Float => Self::Float(u64_to_f64(number)),
            FieldKind::Date | FieldKind::Span => {
                Self::Date(Timestamp::from_millis(u64_to_i64(number)))
            }
            _ => Self::Long(number),
        }
    }
}

/// Writes a value as Solr does: a date has a fraction of a second only if it needs one.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Flag(flag) => flag.fmt(f),
            Self::Int(number) => number.fmt(f),
            Self::Long(number) => number.fmt(f),
            Self::Float(number) => write!(f, "{number:?}"),
            Self::Date(date) => f.write_str(&date.to_string().replace(".000Z", "Z")),
        }
    }
}
