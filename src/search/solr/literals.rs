//! Reads the values that a request gives for fields of numbers, dates and flags.

use super::date_math::date;
use crate::search::fields::{Field, FieldKind, Value};
use crate::types::{Timestamp, excerpt};

/// Reads `text` as a value of the field's kind.
pub fn literal(field: Field, text: &str, now: Timestamp) -> Result<Value, String> {
    let value = match field.kind() {
        FieldKind::Flag => text.to_lowercase().parse().ok().map(Value::Flag),
        FieldKind::Int => text.parse().ok().map(Value::Int),
        FieldKind::Long => text.parse().ok().map(Value::Long),
        FieldKind::Float => {
            let number = text.parse::<f64>().ok().filter(|it| it.is_finite());
            // Adding zero makes -0 into 0.
            number.map(|number| Value::Float(number + 0.0))
        }
        FieldKind::Date | FieldKind::Span => date(text, now).map(Value::Date),
        _ => Some(Value::Text(text.to_owned())),
    };
    let type_name = field.kind().solr_type();
    value.ok_or_else(|| format!("{field} takes a {type_name}, not \"{}\"", excerpt(text, 40)))
}
