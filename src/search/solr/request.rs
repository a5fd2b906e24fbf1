//! Reads and checks what a search asks for, and parses its queries.

use super::parameters::{Parameters, field_fit_for, invalid};
use super::query_reader::{ParsedQuery, QueryReader};
use super::summary_request::{self, Facets, NamedField};
use crate::search::fields::{Field, FieldKind, ResolveAddresses};
use crate::types::{ApiError, BaseUrl, Timestamp, excerpt, word_enum};

pub const MAX_ROWS: usize = 10_000;
const MAX_START: usize = 100_000;
pub const MAX_SORT_KEYS: usize = 3;

word_enum!(ResponseFormat { Xml = "xml", Json = "json" });
word_enum!(
    /// How JSON shows a facet's values and counts: alternating in one array, or as an object.
    ListStyle { Flat = "flat", Map = "map" }
);
word_enum!(Direction { Ascending = "asc", Descending = "desc" });

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SortKey {
    /// Absent for the score.
    pub field: Option<Field>,
    pub direction: Direction,
}

pub struct Grouping {
    pub by: NamedField,
    /// How many objects of each group are returned.
    pub limit: usize,
}

pub struct SolrRequest {
    pub(super) parameters: Parameters,
    pub(super) now: Timestamp,
    pub(super) addresses: ResolveAddresses,
    pub(super) query: ParsedQuery,
    pub(super) filters: Vec<ParsedQuery>,
    /// The filter that takes the place of the one which hides archived objects.
    pub(super) archived: Option<ParsedQuery>,
    pub(super) fields: Vec<Field>,
    pub(super) shows_score: bool,
    pub(super) start: usize,
    pub(super) rows: usize,
    pub(super) sort: Vec<SortKey>,
    pub(super) grouping: Option<Grouping>,
    pub(super) facets: Option<Facets>,
    pub(super) stats: Option<Vec<NamedField>>,
    pub(super) format: ResponseFormat,
    pub(super) list_style: ListStyle,
}

/// The names in `fl`, which may include `score` and patterns such as `*` or `prov_*`.
fn field_list(parameters: &Parameters) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| c == ',' || c.is_whitespace();
    parameters.all("fl").flat_map(move |list| list.split(is_separator)).filter(|it| !it.is_empty())
}

/// Whether `name` is what `pattern` says, in which a star stands for any text.
fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, later_parts)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = later_parts.rsplit_once('*').unwrap_or(("", later_parts));
    let Some(mut rest) = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end)) else {
        return false;
    };
    for part in middle.split('*') {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    true
}

/// The fields that the reply is to show. As in Solr, a name that is no field's is passed over.
fn returned_fields(parameters: &Parameters) -> Result<Vec<Field>, ApiError> {
    let mut names = Vec::from_iter(field_list(parameters));
    if let Some(name) = names.iter().find(|name| name.contains([':', '(', '[', '{'])) {
        let name = excerpt(name, 40);
        let cause = format!("\"{name}\" is no name: aliases and functions are not supported");
        return Err(invalid("fl", cause));
    }
    if names.is_empty() {
        names.push("*");
    }
    let is_wanted = |field: &Field| names.iter().any(|name| fits(name, field.as_str()));
    Ok(Field::all_named()
        .filter(|it| it.is_returned() && it.is_filled())
        .filter(is_wanted)
        .collect())
}

/// Reads one key of `sort`, such as `size desc`.
fn sort_key(text: &str) -> Result<SortKey, ApiError> {
    let Some((name, direction)) = text.trim().rsplit_once(' ') else {
        return Err(invalid("sort", "needs asc or desc after each field"));
    };
    let field = match name.trim() {
        "score" => None,
        name => Some(field_fit_for(
            "sort",
            name,
            Field::is_sortable,
            "sorted by; it is a list or a long text",
        )?),
    };
    let direction = direction.parse().map_err(|cause| invalid("sort", cause))?;
    Ok(SortKey { field, direction })
}

fn sort(parameters: &Parameters) -> Result<Vec<SortKey>, ApiError> {
    let text = parameters.first("sort").unwrap_or("score desc");
    let keys: Vec<SortKey> = text.split(',').map(sort_key).collect::<Result<_, _>>()?;
    if keys.len() > MAX_SORT_KEYS {
        return Err(invalid("sort", format_args!("has more than {MAX_SORT_KEYS} keys")));
    }
    Ok(keys)
}

fn grouping(parameters: &Parameters) -> Result<Option<Grouping>, ApiError> {
    let limit: i64 = parameters.one("group.limit")?.unwrap_or(1);
    if parameters.switch("group")? != Some(true) {
        return Ok(None);
    }
    let Some(name) = parameters.first("group.field") else {
        return Err(invalid("group", "needs group.field"));
    };
    let is_fit = |field: Field| field.is_sortable() && field.kind() != FieldKind::Words;
    let purpose = "grouped by; that needs a single value which is matched whole";
    let by = NamedField::read("group.field", name, is_fit, purpose)?;
    // A negative limit means no limit.
    Ok(Some(Grouping { by, limit: limit.try_into().unwrap_or(usize::MAX) }))
}

/// Solr would take `archived=true` as a search for the word "true", which nobody means.
fn archived(
    parameters: &Parameters,
    queries: &mut QueryReader,
) -> Result<Option<ParsedQuery>, ApiError> {
    if matches!(parameters.switch("archived"), Ok(Some(_))) {
        return Err(invalid("archived", "takes a query, such as archived:* or archived:true"));
    }
    Ok(queries.read_all("archived", parameters)?.pop())
}

fn start(parameters: &Parameters) -> Result<usize, ApiError> {
    let start = parameters.one("start")?.unwrap_or(0);
    if start > MAX_START {
        let advice = "sort by id, and ask for the rest with fq=id:{\"the last id\" TO *]";
        return Err(invalid("start", format_args!("is above {MAX_START}: {advice}")));
    }
    Ok(start)
}

impl SolrRequest {
    /// `base_url` is this Coordinating Node's, for the fields that hold an address at it.
    pub fn new(
        pairs: Vec<(String, String)>,
        now: Timestamp,
        base_url: &BaseUrl,
    ) -> Result<Self, ApiError> {
        let parameters = Parameters::new(pairs)?;
        let mut queries = QueryReader::new(&parameters)?;
        let shows_score = field_list(&parameters).any(|name| name == "score");
        Ok(Self {
            now,
            addresses: ResolveAddresses::new(base_url),
            query: queries.read("q", parameters.first("q").unwrap_or("*:*"))?,
            filters: queries.read_all("fq", &parameters)?,
            archived: archived(&parameters, &mut queries)?,
            fields: returned_fields(&parameters)?,
            shows_score,
            start: start(&parameters)?,
            rows: parameters.one("rows")?.unwrap_or(10).min(MAX_ROWS),
            sort: sort(&parameters)?,
            grouping: grouping(&parameters)?,
            facets: summary_request::facets(&parameters, &mut queries, now)?,
            stats: summary_request::stats(&parameters)?,
            format: parameters.one("wt")?.unwrap_or(ResponseFormat::Xml),
            list_style: parameters.one("json.nl")?.unwrap_or(ListStyle::Flat),
            parameters,
        })
    }

    /// For a caller that wants only to know which objects are found.
    pub fn without_fields(self) -> Self {
        Self { fields: Vec::new(), grouping: None, facets: None, stats: None, ..self }
    }

    pub(super) fn needs_scores(&self) -> bool {
        self.rows > 0 && (self.shows_score || self.sort.iter().any(|key| key.field.is_none()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_in_a_field_list_stands_for_any_text() {
        for pattern in ["prov_used", "*", "prov_*", "*used", "p*_*e*d", "prov_used*"] {
            assert!(fits(pattern, "prov_used"), "{pattern}");
        }
        for pattern in ["prov", "*prov", "prov_u*used", "p*e*_*d"] {
            assert!(!fits(pattern, "prov_used"), "{pattern}");
        }
    }
}
