//! Turns a parsed query into a tantivy query.

use std::ops::Bound;

use tantivy::Term;
use tantivy::query::{
    AllQuery, BooleanQuery, BoostQuery, ConstScoreQuery, EmptyQuery, Occur, PhraseQuery,
    RangeQuery, RegexQuery, TermQuery,
};
use tantivy::schema::IndexRecordOption;

use super::date_math::date;
use super::syntax::{Piece, Query};
use crate::search::fields::{Field, Kind};
use crate::search::index::{UNSTEMMED, objects_with, term_query};
use crate::search::words::{WordForm, is_ideograph, words};
use crate::types::{Timestamp, excerpt};

pub type CompiledQuery = Box<dyn tantivy::query::Query>;

const MAX_PATTERN_LENGTH: usize = 800;
const MAX_PHRASE_LENGTH: usize = 200;

pub fn compile(query: &Query, now: Timestamp) -> Result<CompiledQuery, String> {
    Ok(compile_part(query, now)?.unwrap_or(Box::new(EmptyQuery)))
}

/// Gives every match the score 1. Left to tantivy, a query that matches a whole segment scores
/// nothing there, and since hosts differ in their segments, they would rank differently.
fn scoring_one(query: impl tantivy::query::Query) -> CompiledQuery {
    Box::new(ConstScoreQuery::new(Box::new(query), 1.0))
}

/// Finds the objects that have a value in `field`.
pub fn has(field: Field) -> CompiledQuery {
    scoring_one(objects_with(field.as_str()))
}

/// Returns `None` for a part without a word in it, such as `&`, which Solr leaves out too.
fn compile_part(query: &Query, now: Timestamp) -> Result<Option<CompiledQuery>, String> {
    let compiled = match query {
        Query::All => scoring_one(AllQuery),
        Query::Has(field) => has(*field),
        Query::Is(field, text) if field.kind() == Kind::Words => return phrase(*field, text),
        Query::Is(field, text) if field.has_facets() => {
            scoring_one(term_query(term(*field, text, now)?))
        }
        Query::Is(field, text) => range(*field, Bound::Included(text), Bound::Included(text), now)?,
        Query::Like(field, pieces) => pattern(*field, pieces)?,
        Query::Between(field, from, to) => range(*field, from.as_ref(), to.as_ref(), now)?,
        Query::Boosted(inner, factor) => {
            let Some(inner) = compile_part(inner, now)? else { return Ok(None) };
            Box::new(BoostQuery::new(inner, *factor))
        }
        Query::Group(clauses) => return group(clauses, now),
    };
    Ok(Some(compiled))
}

fn group(clauses: &[(Occur, Query)], now: Timestamp) -> Result<Option<CompiledQuery>, String> {
    let mut parts = Vec::new();
    for (occur, clause) in clauses {
        if let Some(part) = compile_part(clause, now)? {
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

fn phrase(field: Field, text: &str) -> Result<Option<CompiledQuery>, String> {
    let form = if field == Field::Text { WordForm::Stem } else { WordForm::Word };
    let terms: Vec<_> = words(text, form)
        .into_iter()
        .map(|(position, word)| (position, Term::from_field_text(field.into(), &word)))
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

/// Reads `text` as a value of the field's kind.
fn term(field: Field, text: &str, now: Timestamp) -> Result<Term, String> {
    let indexed = field.into();
    let term = match field.kind() {
        Kind::Exact => Some(Term::from_field_text(indexed, text)),
        Kind::Flag => {
            let flag = text.to_lowercase().parse::<bool>().ok();
            flag.map(|flag| Term::from_field_text(indexed, &flag.to_string()))
        }
        Kind::Count => text.parse().ok().map(|count| Term::from_field_u64(indexed, count)),
        Kind::Degrees => {
            let degrees = text.parse::<f64>().ok().filter(|it| it.is_finite());
            // Adding zero makes -0 into 0.
            degrees.map(|degrees| Term::from_field_f64(indexed, degrees + 0.0))
        }
        Kind::Date => date(text, now).map(|date| Term::from_field_i64(indexed, date.millis())),
        Kind::Words => return Err(format!("{field} is searched by words, and has no ranges")),
    };
    term.ok_or_else(|| format!("{field} takes a {}, not \"{}\"", field.kind(), excerpt(text, 40)))
}

fn range(
    field: Field,
    from: Bound<&String>,
    to: Bound<&String>,
    now: Timestamp,
) -> Result<CompiledQuery, String> {
    let bound = |end: Bound<&String>| match end {
        Bound::Included(text) => term(field, text, now).map(Bound::Included),
        Bound::Excluded(text) => term(field, text, now).map(Bound::Excluded),
        Bound::Unbounded => Ok(Bound::Unbounded),
    };
    Ok(scoring_one(RangeQuery::new(bound(from)?, bound(to)?)))
}

/// A query with wildcards.
fn pattern(field: Field, pieces: &[Piece]) -> Result<CompiledQuery, String> {
    let is_one_word = pieces.iter().all(|piece| match piece {
        Piece::Letter(c) => c.is_alphanumeric() && !is_ideograph(*c),
        Piece::AnyOne | Piece::AnyMany => true,
    });
    // With its punctuation, a pattern can only mean the identifier as a whole.
    let field = if field == Field::Identifier && !is_one_word { Field::Id } else { field };
    match field.kind() {
        Kind::Exact => {}
        Kind::Words if is_one_word => {}
        Kind::Words => return Err(format!("in {field} a wildcard works within one word")),
        _ => return Err(format!("{field} takes no wildcards")),
    }
    let too_hard = || "a pattern is too long or too intricate".to_owned();
    if pieces.len() > MAX_PATTERN_LENGTH {
        return Err(too_hard());
    }
    let searched = if field == Field::Text { UNSTEMMED } else { field.into() };
    let query = RegexQuery::from_pattern(&to_regex(pieces, field.kind()), searched);
    Ok(Box::new(query.map_err(|_| too_hard())?))
}

fn to_regex(pieces: &[Piece], kind: Kind) -> String {
    let literal = |c: char| {
        if c.is_ascii_alphanumeric() { c.to_string() } else { format!("\\x{{{:x}}}", u32::from(c)) }
    };
    let mut regex = String::new();
    for piece in pieces {
        match piece {
            Piece::AnyOne => regex.push('.'),
            Piece::AnyMany => regex.push_str(".*"),
            // Words are indexed without case and accents, so the letter must lose them too.
            Piece::Letter(c) if kind == Kind::Words => {
                for (_, folded) in words(&c.to_string(), WordForm::Word) {
                    regex.extend(folded.chars().map(literal));
                }
            }
            Piece::Letter(c) => regex.push_str(&literal(*c)),
        }
    }
    regex
}
