//! Turns a parsed query into a tantivy query for one index.

use std::ops::Bound;

use tantivy::Term;
use tantivy::query::{
    AllQuery, BooleanQuery, BoostQuery, DisjunctionMaxQuery, Occur, PhraseQuery, RangeQuery,
    TermQuery,
};
use tantivy::schema::IndexRecordOption;

use super::compiled::{CompiledQuery, nothing, scoring_one};
use super::date_math::span_of;
use super::literals::literal;
use super::syntax::Query;
use super::wildcards::wildcard_query;
use crate::search::fields::{Field, FieldKind, ResolveAddresses, Value};
use crate::search::schema::{IndexLayout, IndexedField, term_query};
use crate::search::words::{Analyzer, with_spaces_at_case_changes};
use crate::types::Timestamp;

const MAX_PHRASE_LENGTH: usize = 200;

/// Which end of a range a value is.
#[derive(Clone, Copy, PartialEq)]
enum End {
    Lower,
    Upper,
}

pub struct Compiler<'a> {
    pub layout: &'a IndexLayout,
    pub now: Timestamp,
    pub addresses: &'a ResolveAddresses,
}

impl Compiler<'_> {
    pub fn compile(&self, query: &Query) -> Result<CompiledQuery, String> {
        Ok(self.part(query)?.unwrap_or_else(nothing))
    }

    /// Returns `None` for a part without a word in it, such as `&`, which Solr leaves out too.
    fn part(&self, query: &Query) -> Result<Option<CompiledQuery>, String> {
        let compiled = match query {
            Query::All => scoring_one(AllQuery),
            Query::Has(field) => scoring_one(self.layout.objects_with(field.source().as_str())),
            Query::Is(field, text) => return self.equal_to(*field, text),
            Query::Like(field, pieces) => wildcard_query(self.layout, *field, pieces)?,
            Query::Between(field, from, to) => self.range(*field, from.as_ref(), to.as_ref())?,
            Query::Boosted(inner, factor) => {
                let Some(inner) = self.part(inner)? else { return Ok(None) };
                Box::new(BoostQuery::new(inner, *factor))
            }
            Query::Group(clauses) => return self.group(clauses),
        };
        Ok(Some(compiled))
    }

    fn group(&self, clauses: &[(Occur, Query)]) -> Result<Option<CompiledQuery>, String> {
        let mut parts = Vec::new();
        for (occur, clause) in clauses {
            if let Some(part) = self.part(clause)? {
                parts.push((*occur, part));
            }
        }
        if parts.is_empty() {
            return Ok(None);
        }
        // Exclusions alone match nothing in tantivy, so they are taken from all objects.
        if parts.iter().all(|(occur, _)| *occur == Occur::MustNot) {
            parts.push((Occur::Must, scoring_one(AllQuery)));
        }
        Ok(Some(Box::new(BooleanQuery::new(parts))))
    }

    fn equal_to(&self, field: Field, text: &String) -> Result<Option<CompiledQuery>, String> {
        let Some(indexed) = self.layout.find(field) else { return Ok(Some(nothing())) };
        if let Some(analyzer) = indexed.analyzer {
            return words_query(field, indexed, analyzer.for_queries(), text);
        }
        if field.kind().is_number_or_date() {
            return self.range(field, Bound::Included(text), Bound::Included(text)).map(Some);
        }
        let value = if field.declaration().is_address {
            let Some(pid) = self.addresses.pid_in(text) else { return Ok(Some(nothing())) };
            Value::Text(pid)
        } else {
            literal(field, text, self.now)?
        };
        Ok(Some(scoring_one(term_query(term(indexed, &value)))))
    }

    fn range(
        &self,
        field: Field,
        from: Bound<&String>,
        to: Bound<&String>,
    ) -> Result<CompiledQuery, String> {
        let Some(indexed) = self.layout.find(field) else { return Ok(nothing()) };
        if !field.kind().is_verbatim() {
            return Err(format!("{field} is searched by words, and has no ranges"));
        }
        if field.declaration().is_address {
            return Err(format!("{field} has no ranges; use id"));
        }
        let lower = self.bound(field, from, End::Lower)?.map(|value| term(indexed, &value));
        let upper = self.bound(field, to, End::Upper)?.map(|value| term(indexed, &value));
        Ok(scoring_one(RangeQuery::new(lower, upper)))
    }

    fn bound(&self, field: Field, bound: Bound<&String>, end: End) -> Result<Bound<Value>, String> {
        let (Bound::Included(text) | Bound::Excluded(text)) = bound else {
            return Ok(Bound::Unbounded);
        };
        let value = match (field.kind(), span_of(text)) {
            // A year, a month or a day is in the range as a whole, or out of it as a whole.
            (FieldKind::Span, Some(span)) => {
                let takes_first = matches!(bound, Bound::Included(_)) == (end == End::Lower);
                Value::Date(if takes_first { *span.start() } else { *span.end() })
            }
            _ => literal(field, text, self.now)?,
        };
        Ok(bound.map(|_| value))
    }
}

fn term(field: IndexedField, value: &Value) -> Term {
    match value {
        Value::Text(text) => Term::from_field_text(field.id, text),
        Value::Flag(flag) => Term::from_field_text(field.id, &flag.to_string()),
        Value::Int(number) => Term::from_field_i64(field.id, *number),
        Value::Long(number) => Term::from_field_u64(field.id, *number),
        Value::Float(number) => Term::from_field_f64(field.id, *number),
        Value::Date(date) => Term::from_field_i64(field.id, date.millis()),
    }
}

/// Finds the words of `text` in their order. In English text, `NetCdf` also finds "net cdf".
fn words_query(
    field: Field,
    indexed: IndexedField,
    analyzer: Analyzer,
    text: &str,
) -> Result<Option<CompiledQuery>, String> {
    let as_written = phrase(indexed, analyzer, text)?;
    let spaced = with_spaces_at_case_changes(text);
    if field.kind() != FieldKind::English || spaced == text {
        return Ok(as_written);
    }
    // Without its stop words, "theDate" would be just "date", and find far more.
    let keeps_every_part = analyzer.words(&spaced).len() > analyzer.words(text).len();
    match (as_written, phrase(indexed, analyzer, &spaced)) {
        (Some(as_written), Ok(Some(in_parts))) if keeps_every_part => {
            Ok(Some(Box::new(DisjunctionMaxQuery::new(vec![as_written, in_parts]))))
        }
        (as_written, _) => Ok(as_written),
    }
}

fn phrase(
    field: IndexedField,
    analyzer: Analyzer,
    text: &str,
) -> Result<Option<CompiledQuery>, String> {
    let terms: Vec<_> = analyzer
        .words(text)
        .into_iter()
        .map(|(position, word)| (position, Term::from_field_text(field.id, &word)))
        .collect();
    Ok(match terms.as_slice() {
        [] => None,
        [(_, only)] => Some(Box::new(TermQuery::new(only.clone(), IndexRecordOption::WithFreqs))),
        _ if terms.len() > MAX_PHRASE_LENGTH => {
            return Err(format!("a phrase has more than {MAX_PHRASE_LENGTH} words"));
        }
        _ => Some(Box::new(PhraseQuery::new_with_offset(terms))),
    })
}
