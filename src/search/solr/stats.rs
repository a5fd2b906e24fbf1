//! Computes the statistics of a field of numbers or dates over a search's matches.

use super::columns::ValueColumn;
use super::counting::Matches;
use super::items::Item;
use super::search::Search;
use super::summary_request::NamedField;
use crate::search::error::Result;
use crate::search::fields::{Field, FieldKind, Value};
use crate::types::Timestamp;

#[derive(Default)]
struct Totals {
    /// The extremes, as the column has them.
    min: Option<u64>,
    max: Option<u64>,
    values: u64,
    objects_without_value: u64,
    sum: f64,
    sum_of_squares: f64,
}

/// Solr's `stats`.
pub fn stats(search: &Search<'_>, fields: &[NamedField], matches: &Matches) -> Result<Item> {
    let mut by_field = Vec::new();
    for NamedField { field, name } in fields {
        by_field.push((name.clone(), totals(search, *field, matches)?.to_item(field.kind())));
    }
    Ok(Item::object([("stats_fields", Item::Object(by_field))]))
}

/// A date counts as its milliseconds since 1970.
fn as_double(value: &Value) -> f64 {
    match value {
        Value::Int(number) => *number as f64,
        Value::Long(number) => *number as f64,
        Value::Float(number) => *number,
        Value::Date(date) => date.millis() as f64,
        Value::Text(_) | Value::Flag(_) => f64::NAN,
    }
}

fn totals(search: &Search<'_>, field: Field, matches: &Matches) -> Result<Totals> {
    let mut totals = Totals::default();
    for (segment, docs) in search.segments().iter().zip(matches) {
        let Some(column) = ValueColumn::open(&search.index.layout, segment, field)? else {
            totals.objects_without_value += docs.len() as u64;
            continue;
        };
        for &doc in docs {
            let values_before = totals.values;
            for number in column.numbers().values_for_doc(doc) {
                totals.add(number, field.kind());
            }
            totals.objects_without_value += u64::from(totals.values == values_before);
        }
    }
    Ok(totals)
}

impl Totals {
    fn add(&mut self, number: u64, kind: FieldKind) {
        self.min = Some(self.min.map_or(number, |min| min.min(number)));
        self.max = self.max.max(Some(number));
        let double = as_double(&Value::from_column(kind, number));
        self.values += 1;
        self.sum += double;
        self.sum_of_squares += double * double;
    }

    /// That of a sample, as in Solr.
    fn standard_deviation(&self) -> f64 {
        if self.values < 2 {
            return 0.0;
        }
        let count = self.values as f64;
        let variance =
            (count * self.sum_of_squares - self.sum * self.sum) / (count * (count - 1.0));
        variance.max(0.0).sqrt()
    }

    fn to_item(&self, kind: FieldKind) -> Item {
        let extreme = |number: Option<u64>| match number.map(|it| Value::from_column(kind, it)) {
            Some(date @ Value::Date(_)) => Item::Value(date),
            Some(value) => Item::Double(as_double(&value)),
            None => Item::Null,
        };
        let mean = self.sum / self.values as f64;
        let mean = match kind {
            FieldKind::Date | FieldKind::Span if self.values == 0 => Item::Null,
            FieldKind::Date | FieldKind::Span => {
                Item::Value(Value::Date(Timestamp::from_millis(mean as i64)))
            }
            _ => Item::Double(mean),
        };
        Item::object([
            ("min", extreme(self.min)),
            ("max", extreme(self.max)),
            ("count", Item::Value(Value::Long(self.values))),
            ("missing", Item::Value(Value::Long(self.objects_without_value))),
            ("sum", Item::Double(self.sum)),
            ("sumOfSquares", Item::Double(self.sum_of_squares)),
            ("mean", mean),
            ("stddev", Item::Double(self.standard_deviation())),
        ])
    }
}
