//! A request's parameters, checked.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use super::compile::{Compiled, compile};
use super::syntax::{Defaults, parse};
use crate::search::fields::Field;
use crate::types::{ApiError, ErrorKind, Timestamp, excerpt, word_enum};

const MAX_ROWS: usize = 10_000;
const MAX_START: usize = 100_000;
pub const MAX_SORT_KEYS: usize = 3;

const REPEATABLE: [&str; 3] = ["fq", "fl", "facet.field"];
/// The last two change nothing that a program reads; `_` defeats a browser's cache.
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
word_enum!(ListStyle { Flat = "flat", Map = "map" });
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

pub struct Request {
    pub(super) parameters: Parameters,
    pub(super) query: Compiled,
    pub(super) filters: Vec<Compiled>,
    pub(super) fields: Vec<Field>,
    pub(super) shows_score: bool,
    pub(super) start: usize,
    pub(super) rows: usize,
    pub(super) sort: Vec<SortKey>,
    pub(super) facets: Option<Facets>,
    pub(super) format: ResponseFormat,
    pub(super) list_style: ListStyle,
}

pub(super) struct Parameters(pub BTreeMap<String, Vec<String>>);

pub(super) fn invalid(name: &str, cause: impl Display) -> ApiError {
    ErrorKind::InvalidRequest.because(format_args!("{}: {cause}", excerpt(name, 40)))
}

impl Parameters {
    fn new(pairs: Vec<(String, String)>) -> Result<Self, ApiError> {
        let mut parameters = BTreeMap::<String, Vec<String>>::new();
        for (name, value) in pairs {
            let is_repeatable = REPEATABLE.contains(&name.as_str());
            if !is_repeatable && !SINGLE.contains(&name.as_str()) {
                return Err(invalid(&name, "this parameter is not supported"));
            } else if !is_repeatable
                && parameters.get(&name).is_some_and(|earlier| !earlier.contains(&value))
            {
                return Err(invalid(&name, "is given twice"));
            }
            parameters.entry(name).or_default().push(value);
        }
        Ok(Self(parameters))
    }

    /// An empty value counts as absent.
    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.get(name).into_iter().flatten().map(|it| it.trim_start()).filter(|it| !it.is_empty())
    }

    fn one<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        self.all(name)
            .next()
            .map(|text| text.trim().parse().map_err(|cause| invalid(name, cause)))
            .transpose()
    }

    fn field(
        name: &str,
        text: &str,
        is_fit: fn(Field) -> bool,
        purpose: &str,
    ) -> Result<Field, ApiError> {
        let field = Field::named(text.trim()).map_err(|cause| invalid(name, cause))?;
        Some(field)
            .filter(|it| is_fit(*it))
            .ok_or_else(|| invalid(name, format_args!("{field} cannot be {purpose}")))
    }

    fn returned(&self) -> Result<(Vec<Field>, bool), ApiError> {
        let names: Vec<&str> = self
            .all("fl")
            .flat_map(|list| list.split([',', ' ']))
            .filter(|it| !it.is_empty())
            .collect();
        let named = names.iter().filter(|name| !["*", "score"].contains(name));
        let mut fields = named
            .map(|name| Self::field("fl", name, Field::is_returned, "returned"))
            .collect::<Result<Vec<_>, _>>()?;
        fields.extend(
            Field::ALL
                .iter()
                .filter(|it| it.is_returned() && (names.is_empty() || names.contains(&"*"))),
        );
        fields.sort();
        fields.dedup();
        Ok((fields, names.contains(&"score")))
    }

    fn sort(&self) -> Result<Vec<SortKey>, ApiError> {
        let key = |text: &str| {
            let (name, direction) = text
                .trim()
                .rsplit_once(' ')
                .ok_or_else(|| invalid("sort", "needs asc or desc after each field"))?;
            let field = Some(name.trim())
                .filter(|it| *it != "score")
                .map(|it| Self::field("sort", it, Field::is_sortable, "sorted by"));
            Ok(SortKey {
                field: field.transpose()?,
                direction: direction.parse().map_err(|cause| invalid("sort", cause))?,
            })
        };
        let keys: Vec<SortKey> = self
            .all("sort")
            .next()
            .unwrap_or("score desc")
            .split(',')
            .map(key)
            .collect::<Result<_, ApiError>>()?;
        if keys.len() > MAX_SORT_KEYS {
            return Err(invalid("sort", format_args!("has more than {MAX_SORT_KEYS} keys")));
        }
        Ok(keys)
    }

    fn facets(&self) -> Result<Option<Facets>, ApiError> {
        let mut fields = Vec::new();
        for name in self.all("facet.field") {
            let field = Self::field("facet.field", name, Field::has_facets, "faceted")?;
            fields.extend(Some(field).filter(|it| !fields.contains(it)));
        }
        let is_on = self
            .one("facet")?
            .map_or(!fields.is_empty(), |it: Switch| matches!(it, Switch::True | Switch::On));
        let limit: i64 = self.one("facet.limit")?.unwrap_or(100);
        let order = self.one("facet.sort")?.unwrap_or(if limit > 0 {
            FacetOrder::Count
        } else {
            FacetOrder::Index
        });
        let (limit, min_count) =
            (limit.try_into().unwrap_or(usize::MAX), self.one("facet.mincount")?.unwrap_or(1));
        Ok(is_on.then_some(Facets { fields, limit, min_count, order }))
    }
}

impl Request {
    pub fn new(pairs: Vec<(String, String)>, now: Timestamp) -> Result<Self, ApiError> {
        let parameters = Parameters::new(pairs)?;
        let field = parameters
            .all("df")
            .next()
            .map(|name| Parameters::field("df", name, |_| true, "searched"))
            .transpose()?;
        let defaults = Defaults {
            field: field.unwrap_or(Field::Text),
            needs_all: parameters.one("q.op")? == Some(Operator::And),
        };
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
        let (fields, shows_score) = parameters.returned()?;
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
