//! Reads and checks the parameters of a search, and compiles its queries.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use super::compile::{CompiledQuery, compile};
use super::syntax::{Defaults, parse};
use crate::search::fields::Field;
use crate::types::{ApiError, ErrorKind, Timestamp, excerpt, word_enum};

const MAX_ROWS: usize = 10_000;
const MAX_START: usize = 100_000;
pub const MAX_SORT_KEYS: usize = 3;

/// The supported parameters that may have several values.
const REPEATABLE: [&str; 3] = ["fq", "fl", "facet.field"];
/// The supported parameters that have one value. The last two are accepted and ignored: `indent`
/// changes nothing that a program reads, and `_` only defeats a browser's cache.
const SINGLE: [&str; 14] = [
    "q",
    "q.op",
    "df",
    "start",
    "rows",
    "sort",
    "wt",
    "json.nl",
    "facet",
    "facet.limit",
    "facet.mincount",
    "facet.sort",
    "indent",
    "_",
];

word_enum!(ResponseFormat { Xml = "xml", Json = "json" });
word_enum!(Operator { Or = "OR", And = "AND" });
word_enum!(
    /// How JSON shows a facet's values and counts: alternating in one array, or as an object.
    ListStyle { Flat = "flat", Map = "map" }
);
word_enum!(FacetOrder { Count = "count", Index = "index" });
word_enum!(Direction { Ascending = "asc", Descending = "desc" });
word_enum!(Switch { True = "true", On = "on", False = "false", Off = "off" });

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SortKey {
    /// Absent for the score.
    pub field: Option<Field>,
    pub direction: Direction,
}

pub struct Facets {
    pub fields: Vec<Field>,
    pub limit: usize,
    pub min_count: u64,
    pub order: FacetOrder,
}

pub struct SolrRequest {
    pub(super) parameters: Parameters,
    pub(super) query: CompiledQuery,
    pub(super) filters: Vec<CompiledQuery>,
    pub(super) fields: Vec<Field>,
    pub(super) shows_score: bool,
    pub(super) start: usize,
    pub(super) rows: usize,
    pub(super) sort: Vec<SortKey>,
    pub(super) facets: Option<Facets>,
    pub(super) format: ResponseFormat,
    pub(super) list_style: ListStyle,
}

/// The parameters as the caller gave them, which the reply repeats.
pub(super) struct Parameters(pub BTreeMap<String, Vec<String>>);

pub(super) fn invalid(name: &str, cause: impl Display) -> ApiError {
    ErrorKind::InvalidRequest.because(format_args!("{}: {cause}", excerpt(name, 40)))
}

/// The field that `text` names, in the value of `parameter`.
fn field_named(parameter: &str, text: &str) -> Result<Field, ApiError> {
    Field::named(text.trim()).map_err(|cause| invalid(parameter, cause))
}

/// As `field_named`, but a field that is not fit is refused with "… cannot be `purpose`".
fn field_fit_for(
    parameter: &str,
    text: &str,
    is_fit: fn(Field) -> bool,
    purpose: &str,
) -> Result<Field, ApiError> {
    let field = field_named(parameter, text)?;
    if !is_fit(field) {
        return Err(invalid(parameter, format_args!("{field} cannot be {purpose}")));
    }
    Ok(field)
}

/// Reads one key of `sort`, such as `size desc`.
fn sort_key(text: &str) -> Result<SortKey, ApiError> {
    let Some((name, direction)) = text.trim().rsplit_once(' ') else {
        return Err(invalid("sort", "needs asc or desc after each field"));
    };
    let field = match name.trim() {
        "score" => None,
        name => Some(field_fit_for("sort", name, Field::is_sortable, "sorted by")?),
    };
    let direction = direction.parse().map_err(|cause| invalid("sort", cause))?;
    Ok(SortKey { field, direction })
}

impl Parameters {
    fn new(pairs: Vec<(String, String)>) -> Result<Self, ApiError> {
        let mut parameters = BTreeMap::<String, Vec<String>>::new();
        for (name, value) in pairs {
            let is_repeatable = REPEATABLE.contains(&name.as_str());
            if !is_repeatable && !SINGLE.contains(&name.as_str()) {
                return Err(invalid(&name, "this parameter is not supported"));
            }
            let differs = |earlier: &Vec<String>| !earlier.contains(&value);
            if !is_repeatable && parameters.get(&name).is_some_and(differs) {
                return Err(invalid(&name, "is given twice"));
            }
            parameters.entry(name).or_default().push(value);
        }
        Ok(Self(parameters))
    }

    /// The values of a parameter. An empty value counts as absent.
    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.get(name).into_iter().flatten().map(|it| it.trim_start()).filter(|it| !it.is_empty())
    }

    fn one<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let Some(text) = self.all(name).next() else { return Ok(None) };
        text.trim().parse().map(Some).map_err(|cause| invalid(name, cause))
    }

    /// The names in `fl`, which may include `*` and `score`.
    fn field_list(&self) -> impl Iterator<Item = &str> {
        self.all("fl").flat_map(|list| list.split([',', ' '])).filter(|name| !name.is_empty())
    }

    /// The fields that the reply is to show.
    fn returned_fields(&self) -> Result<Vec<Field>, ApiError> {
        let mut fields = Vec::new();
        let mut wants_all = self.field_list().next().is_none();
        for name in self.field_list() {
            match name {
                "*" => wants_all = true,
                "score" => {}
                _ => fields.push(field_fit_for("fl", name, Field::is_returned, "returned")?),
            }
        }
        if wants_all {
            fields.extend(Field::ALL.iter().filter(|field| field.is_returned()));
        }
        fields.sort();
        fields.dedup();
        Ok(fields)
    }

    fn sort(&self) -> Result<Vec<SortKey>, ApiError> {
        let text = self.all("sort").next().unwrap_or("score desc");
        let keys: Vec<SortKey> = text.split(',').map(sort_key).collect::<Result<_, _>>()?;
        if keys.len() > MAX_SORT_KEYS {
            return Err(invalid("sort", format_args!("has more than {MAX_SORT_KEYS} keys")));
        }
        Ok(keys)
    }

    fn facets(&self) -> Result<Option<Facets>, ApiError> {
        let mut fields = Vec::new();
        for name in self.all("facet.field") {
            let field = field_fit_for("facet.field", name, Field::has_facets, "faceted")?;
            if !fields.contains(&field) {
                fields.push(field);
            }
        }
        let is_on = match self.one("facet")? {
            Some(Switch::True | Switch::On) => true,
            Some(Switch::False | Switch::Off) => false,
            None => !fields.is_empty(),
        };
        let limit: i64 = self.one("facet.limit")?.unwrap_or(100);
        let default_order = if limit > 0 { FacetOrder::Count } else { FacetOrder::Index };
        let order = self.one("facet.sort")?.unwrap_or(default_order);
        // A negative limit means no limit.
        let limit = limit.try_into().unwrap_or(usize::MAX);
        let min_count = self.one("facet.mincount")?.unwrap_or(1);
        Ok(is_on.then_some(Facets { fields, limit, min_count, order }))
    }
}

impl SolrRequest {
    pub fn new(pairs: Vec<(String, String)>, now: Timestamp) -> Result<Self, ApiError> {
        let parameters = Parameters::new(pairs)?;
        let field = match parameters.all("df").next() {
            Some(name) => field_named("df", name)?,
            None => Field::Text,
        };
        let needs_all = parameters.one("q.op")? == Some(Operator::And);
        let defaults = Defaults { field, needs_all };
        let mut clauses = 0;
        let mut compiled = |name, text| {
            parse(text, defaults, &mut clauses)
                .and_then(|query| compile(&query, now))
                .map_err(|cause| invalid(name, cause))
        };
        let query = compiled("q", parameters.all("q").next().unwrap_or("*:*"))?;
        let filters =
            parameters.all("fq").map(|text| compiled("fq", text)).collect::<Result<_, _>>()?;
        let start = parameters.one("start")?.unwrap_or(0);
        if start > MAX_START {
            let advice = "sort by id, and ask for the rest with fq=id:{\"the last id\" TO *]";
            return Err(invalid("start", format_args!("is above {MAX_START}: {advice}")));
        }
        let fields = parameters.returned_fields()?;
        let shows_score = parameters.field_list().any(|name| name == "score");
        Ok(Self {
            query,
            filters,
            fields,
            shows_score,
            start,
            rows: parameters.one("rows")?.unwrap_or(10).min(MAX_ROWS),
            sort: parameters.sort()?,
            facets: parameters.facets()?,
            format: parameters.one("wt")?.unwrap_or(ResponseFormat::Xml),
            list_style: parameters.one("json.nl")?.unwrap_or(ListStyle::Flat),
            parameters,
        })
    }

    /// For a caller that wants only to know which objects are found.
    pub fn without_fields(self) -> Self {
        Self { fields: Vec::new(), facets: None, ..self }
    }
}
