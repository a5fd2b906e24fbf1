//! Writes the definition of a portal or a collection as a Solr query.
//!
//! The parentheses stand where DataONE puts them, needed or not, so that the text is the same.

use super::tree::TreeNode;
use crate::types::excerpt;

const CURRENT_METADATA: &str = "(-obsoletedBy:* AND formatType:METADATA)";
/// A filter on these adds objects to those that the other filters choose.
const IDENTIFIER_FIELDS: [&str; 3] = ["id", "identifier", "seriesId"];
const MAX_VALUE_LENGTH: usize = 2000;
/// A filter gives a term for each of its values in each of its fields.
const MAX_TERMS: usize = 20_000;
const MAX_QUERY_LENGTH: usize = 2 << 20;

/// Absent if the definition has no filter. The error says why it cannot be written.
pub fn collection_query(definition: &TreeNode) -> Result<Option<String>, String> {
    let mut writer = QueryWriter { terms: 0, length: 0 };
    // Datasets that name the portal belong to it whatever the other filters say, even if those exclude.
    let (memberships, others): (Vec<_>, Vec<_>) =
        filters_in(definition).partition(|filter| adds_by(filter, &["isPartOf"]));
    let mut parts = Vec::from_iter(writer.group(definition, &others)?);
    for filter in &memberships {
        parts.extend(writer.filter(filter)?);
    }
    if parts.is_empty() {
        return Ok(None);
    }
    let mut query = parts.join(" OR ");
    if others.len() != 1 || !memberships.is_empty() {
        query = format!("({query})");
    }
    Ok(Some(format!("{query} AND {CURRENT_METADATA}")))
}

fn filters_in(group: &TreeNode) -> impl Iterator<Item = &TreeNode> {
    let is_filter = |name: &str| name.ends_with("ilter") || name == "filterGroup";
    group.children().filter(move |child| is_filter(&child.name))
}

fn texts_of(node: &TreeNode, name: &str) -> Vec<String> {
    let children = node.children().filter(|child| child.name == name);
    children.map(|child| child.text(&[], MAX_VALUE_LENGTH)).filter(|it| !it.is_empty()).collect()
}

fn setting(node: &TreeNode, name: &str) -> Option<String> {
    texts_of(node, name).into_iter().next()
}

fn is_set(node: &TreeNode, name: &str) -> bool {
    setting(node, name).is_some_and(|it| it.eq_ignore_ascii_case("true") || it == "1")
}

fn operator(node: &TreeNode, name: &str, default: &'static str) -> &'static str {
    match setting(node, name).map(|it| it.to_uppercase()).as_deref() {
        Some("OR") => " OR ",
        Some("AND") => " AND ",
        _ => default,
    }
}

/// Whether the filter includes objects by none but these fields.
fn adds_by(filter: &TreeNode, fields: &[&str]) -> bool {
    let own = texts_of(filter, "field");
    let has_only_those = !own.is_empty() && own.iter().all(|it| fields.contains(&it.as_str()));
    has_only_those && !is_set(filter, "exclude")
}

fn joined(parts: &[String], operator: &str) -> String {
    match parts {
        [only] => only.clone(),
        _ => format!("({})", parts.join(operator)),
    }
}

fn excluding(query: &str) -> String {
    format!("(-({query}) AND *:* )")
}

/// A star is left as it is, since an author may mean it as a wildcard.
fn escaped(value: &str) -> String {
    let mut text = String::new();
    for c in value.chars() {
        let is_special_here = text.is_empty() && matches!(c, '-' | '/');
        if is_special_here || "+&|!(){}[]^\"~?:\\".contains(c) {
            text.push('\\');
        }
        text.push(c);
    }
    text
}

fn term(value: &str, matches_substring: bool) -> String {
    let mut term = escaped(value);
    if matches_substring {
        term = format!("*{}*", term.trim_matches('*'));
    }
    let needs_quotes = value.contains(' ') || matches!(term.as_str(), "AND" | "OR" | "NOT");
    if needs_quotes { format!("\"{term}\"") } else { term }
}

/// The range of a filter on dates or numbers, if it gives either end.
fn range(filter: &TreeNode) -> Option<String> {
    let min = setting(filter, "min");
    let max = setting(filter, "max");
    if min.is_none() && max.is_none() {
        return None;
    }
    let written = |end: Option<String>| match end {
        Some(text) => text.replace(|c: char| !c.is_alphanumeric() && !"+-:./".contains(c), ""),
        None => "*".to_owned(),
    };
    Some(format!("[{} TO {}]", written(min), written(max)))
}

/// Counts what has been written, so that a small definition cannot give a huge query.
struct QueryWriter {
    terms: usize,
    length: usize,
}

impl QueryWriter {
    fn group(&mut self, group: &TreeNode, filters: &[&TreeNode]) -> Result<Option<String>, String> {
        let mut chosen = Vec::new();
        let mut identified = Vec::new();
        for filter in filters {
            let list =
                if adds_by(filter, &IDENTIFIER_FIELDS) { &mut identified } else { &mut chosen };
            list.extend(self.filter(filter)?);
        }
        let chosen = chosen.join(operator(group, "operator", " AND "));
        let identified = identified.join(" OR ");
        let query = match (chosen.is_empty(), identified.is_empty()) {
            (true, true) => return Ok(None),
            (true, false) => identified,
            (false, true) => chosen,
            (false, false) => format!("(({chosen})) OR {identified}"),
        };
        Ok(Some(if is_set(group, "exclude") { excluding(&query) } else { format!("({query})") }))
    }

    fn filter(&mut self, filter: &TreeNode) -> Result<Option<String>, String> {
        if filter.name == "filterGroup" {
            return self.group(filter, &Vec::from_iter(filters_in(filter)));
        }
        let mut fields_operator = operator(filter, "fieldsOperator", " OR ");
        let mut terms = Vec::new();
        if let Some(range) = range(filter) {
            terms.push(range);
            // In DataONE, a range in any one of its fields is enough, whatever the filter says.
            fields_operator = " OR ";
        } else {
            let matches_substring = is_set(filter, "matchSubstring");
            terms.extend(texts_of(filter, "value").iter().map(|it| term(it, matches_substring)));
        }
        let fields = texts_of(filter, "field");
        if fields.is_empty() || terms.is_empty() {
            return Ok(None);
        }

        let values_operator = operator(filter, "operator", " AND ");
        let mut by_field = Vec::new();
        for field in fields {
            if !field.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                return Err(format!("\"{}\" is not the name of a field", excerpt(&field, 40)));
            }
            self.count(&field, &terms)?;
            let clauses: Vec<_> = terms.iter().map(|term| format!("{field}:{term}")).collect();
            by_field.push(joined(&clauses, values_operator));
        }
        let query = joined(&by_field, fields_operator);
        Ok(Some(if is_set(filter, "exclude") { excluding(&query) } else { query }))
    }

    fn count(&mut self, field: &str, terms: &[String]) -> Result<(), String> {
        self.terms += terms.len();
        self.length += terms.iter().map(|term| field.len() + term.len()).sum::<usize>();
        if self.terms > MAX_TERMS || self.length > MAX_QUERY_LENGTH {
            return Err("the definition is too large to be written as a query".into());
        }
        Ok(())
    }
}
