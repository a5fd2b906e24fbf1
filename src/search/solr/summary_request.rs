//! Reads which facets and statistics a search asks for.

use super::date_math::after_steps;
use super::literals::literal;
use super::parameters::{Parameters, field_fit_for, invalid};
use super::query_reader::{ParsedQuery, QueryReader};
use crate::search::fields::{Field, Value};
use crate::types::{ApiError, Timestamp, excerpt, word_enum};

/// In all the ranges of one request.
const MAX_BUCKETS: usize = 100_000;
const MAX_FIELDS: usize = 200;
/// The steps of a gap are read again for every bucket.
const MAX_GAP_LENGTH: usize = 64;

word_enum!(FacetOrder { Count = "count", Index = "index" });

/// A field with the name that the request calls it by, since many names stand for `Field::Dynamic`.
pub struct NamedField {
    pub field: Field,
    pub name: String,
}

impl NamedField {
    pub fn read(
        parameter: &str,
        text: &str,
        is_fit: fn(Field) -> bool,
        purpose: &str,
    ) -> Result<Self, ApiError> {
        let field = field_fit_for(parameter, text, is_fit, purpose)?;
        if field.declaration().is_address {
            return Err(invalid(parameter, format_args!("{field} cannot be {purpose}; use id")));
        }
        Ok(Self { field, name: text.trim().to_owned() })
    }

    /// The fields that a parameter names, each once.
    fn read_all(
        parameter: &str,
        parameters: &Parameters,
        is_fit: fn(Field) -> bool,
        purpose: &str,
    ) -> Result<Vec<Self>, ApiError> {
        let mut fields: Vec<Self> = Vec::new();
        for text in parameters.all(parameter) {
            if fields.len() == MAX_FIELDS {
                return Err(invalid(parameter, format_args!("has over {MAX_FIELDS} fields")));
            }
            if !fields.iter().any(|earlier| earlier.name == text.trim()) {
                fields.push(Self::read(parameter, text, is_fit, purpose)?);
            }
        }
        Ok(fields)
    }
}

pub struct Facets {
    pub queries: Vec<ParsedQuery>,
    pub fields: Vec<FieldFacet>,
    pub ranges: Vec<RangeFacet>,
}

pub struct FieldFacet {
    pub of: NamedField,
    pub limit: usize,
    pub min_count: u64,
    pub order: FacetOrder,
    /// Whether the objects without a value are counted too.
    pub counts_missing: bool,
}

pub struct RangeFacet {
    pub of: NamedField,
    /// Each bucket runs from one edge up to, but without, the next. There is at least one edge.
    pub edges: Vec<Value>,
    /// A number, or steps such as `+1MONTH`.
    pub gap: Value,
    pub min_count: u64,
}

fn has_numbers(field: Field) -> bool {
    field.kind().is_number_or_date()
}

/// Facets are on if any is asked for, unless `facet` switches them off.
pub fn facets(
    parameters: &Parameters,
    queries: &mut QueryReader,
    now: Timestamp,
) -> Result<Option<Facets>, ApiError> {
    let is_on = parameters.switch("facet")?;
    if is_on == Some(false) {
        return Ok(None);
    }
    let mut facets = Facets { queries: Vec::new(), fields: Vec::new(), ranges: Vec::new() };
    for query in queries.read_all("facet.query", parameters)? {
        if !facets.queries.iter().any(|earlier| earlier.key == query.key) {
            facets.queries.push(query);
        }
    }
    for field in NamedField::read_all("facet.field", parameters, |_| true, "faceted")? {
        facets.fields.push(field_facet(field, parameters)?);
    }
    let mut room = MAX_BUCKETS;
    for field in NamedField::read_all("facet.range", parameters, has_numbers, "split into ranges")?
    {
        let range = range_facet(field, parameters, now, room)?;
        room = room.saturating_sub(range.edges.len());
        facets.ranges.push(range);
    }
    let is_empty =
        facets.queries.is_empty() && facets.fields.is_empty() && facets.ranges.is_empty();
    Ok(is_on.unwrap_or(!is_empty).then_some(facets))
}

fn field_facet(of: NamedField, parameters: &Parameters) -> Result<FieldFacet, ApiError> {
    let option = |name| parameters.name_for(&of.name, name);
    let limit: i64 = parameters.one(&option("facet.limit"))?.unwrap_or(100);
    let default_order = if limit > 0 { FacetOrder::Count } else { FacetOrder::Index };
    Ok(FieldFacet {
        // A negative limit means no limit.
        limit: limit.try_into().unwrap_or(usize::MAX),
        min_count: parameters.one(&option("facet.mincount"))?.unwrap_or(1),
        order: parameters.one(&option("facet.sort"))?.unwrap_or(default_order),
        counts_missing: parameters.switch(&option("facet.missing"))?.unwrap_or(false),
        of,
    })
}

fn range_facet(
    of: NamedField,
    parameters: &Parameters,
    now: Timestamp,
    max_buckets: usize,
) -> Result<RangeFacet, ApiError> {
    let option = |name| parameters.name_for(&of.name, name);
    let required = |name: &str| match parameters.first(name) {
        Some(text) => Ok(text.trim_end()),
        None => Err(invalid("facet.range", format_args!("{} needs {name}", of.name))),
    };
    let value =
        |name: &str| literal(of.field, required(name)?, now).map_err(|cause| invalid(name, cause));
    let start = value(&option("facet.range.start"))?;
    let end = value(&option("facet.range.end"))?;
    if end.to_column() < start.to_column() {
        return Err(invalid(&option("facet.range.end"), "lies before the start"));
    }
    let gap_name = option("facet.range.gap");
    if required(&gap_name)?.len() > MAX_GAP_LENGTH {
        return Err(invalid(&gap_name, format_args!("is longer than {MAX_GAP_LENGTH} characters")));
    }
    let gap = match start {
        // A plus that was not encoded arrives as a space.
        Value::Date(_) => Value::Text(format!("+{}", required(&gap_name)?.trim_start_matches('+'))),
        _ => value(&gap_name)?,
    };

    // As in Solr, the last bucket is as wide as the others, even if that takes it past the end.
    let mut edges = vec![start];
    while let Some(last) = edges.last()
        && last.to_column() < end.to_column()
    {
        if edges.len() > max_buckets {
            return Err(invalid(&gap_name, format_args!("gives over {MAX_BUCKETS} buckets")));
        }
        let Some(next) = after_gap(last, &gap).filter(|it| it.to_column() > last.to_column())
        else {
            let gap = excerpt(&gap.to_string(), 40);
            return Err(invalid(&gap_name, format_args!("\"{gap}\" does not lead on from {last}")));
        };
        edges.push(next);
    }
    let min_count = parameters.one(&option("facet.mincount"))?.unwrap_or(0);
    Ok(RangeFacet { of, edges, gap, min_count })
}

fn after_gap(edge: &Value, gap: &Value) -> Option<Value> {
    match (edge, gap) {
        (Value::Date(date), Value::Text(steps)) => after_steps(*date, steps).map(Value::Date),
        (Value::Int(number), Value::Int(gap)) => number.checked_add(*gap).map(Value::Int),
        (Value::Long(number), Value::Long(gap)) => number.checked_add(*gap).map(Value::Long),
        (Value::Float(number), Value::Float(gap)) => {
            // Without rounding, steps of 0.1 would lead to edges such as 35.300000000000004.
            let rounded = format!("{:.12e}", number + gap).parse::<f64>().ok()?;
            rounded.is_finite().then_some(Value::Float(rounded))
        }
        _ => None,
    }
}

/// The fields to give statistics of. They are on if any is named, unless `stats` switches them off.
pub fn stats(parameters: &Parameters) -> Result<Option<Vec<NamedField>>, ApiError> {
    let fields = NamedField::read_all("stats.field", parameters, has_numbers, "summed")?;
    Ok(parameters.switch("stats")?.unwrap_or(!fields.is_empty()).then_some(fields))
}
