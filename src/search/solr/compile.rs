//! From a parsed query to tantivy's.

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
use crate::search::index::{HAS, UNSTEMMED, term_query};
use crate::search::words::{is_ideograph, words};
use crate::types::{Timestamp, excerpt};

pub type Compiled = Box<dyn tantivy::query::Query>;

const MAX_PATTERN_LENGTH: usize = 800;
const MAX_PHRASE_LENGTH: usize = 200;

pub fn compile(query: &Query, now: Timestamp) -> Result<Compiled, String> {
    Ok(compile_part(query, now)?.unwrap_or(Box::new(EmptyQuery)))
}

/// Left to tantivy, a part that matches a whole segment scores nothing there, and hosts differ in segments.
fn scoring_one(query: impl tantivy::query::Query) -> Compiled {
    Box::new(ConstScoreQuery::new(Box::new(query), 1.0))
}

pub fn has(field: Field) -> Compiled {
    scoring_one(term_query(Term::from_field_text(HAS, field.as_str())))
}

/// Nothing for a part without a word in it, such as `&`, which Solr leaves out too.
fn compile_part(query: &Query, now: Timestamp) -> Result<Option<Compiled>, String> {
    Ok(Some(match query {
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
            return Ok(compile_part(inner, now)?
                .map(|it| Box::new(BoostQuery::new(it, *factor)) as Compiled));
        }
        Query::Group(clauses) => {
            let mut parts = Vec::new();
            for (occur, clause) in clauses {
                parts.extend(compile_part(clause, now)?.map(|it| (*occur, it)));
            }
            if parts.is_empty() {
                return Ok(None);
            } else if parts.iter().all(|(occur, _)| *occur == Occur::MustNot) {
                parts.push((Occur::Must, scoring_one(AllQuery)));
            }
            Box::new(BooleanQuery::new(parts))
        }
    }))
}

fn phrase(field: Field, text: &str) -> Result<Option<Compiled>, String> {
    let at =
        |(position, word): (usize, String)| (position, Term::from_field_text(field.into(), &word));
    let terms: Vec<_> = words(text, field == Field::Text).into_iter().map(at).collect();
    Ok(match terms.as_slice() {
        [] => None,
        [(_, only)] => Some(Box::new(TermQuery::new(only.clone(), IndexRecordOption::WithFreqs))),
        _ if terms.len() > MAX_PHRASE_LENGTH => {
            return Err(format!("a phrase has more than {MAX_PHRASE_LENGTH} words"));
        }
        _ => Some(Box::new(PhraseQuery::new_with_offset(terms))),
    })
}

fn term(field: Field, text: &str, now: Timestamp) -> Result<Term, String> {
    let own = field.into();
    let term = match field.kind() {
        Kind::Exact => Some(Term::from_field_text(own, text)),
        Kind::Flag => text
            .to_lowercase()
            .parse::<bool>()
            .ok()
            .map(|it| Term::from_field_text(own, &it.to_string())),
        Kind::Count => text.parse().ok().map(|it| Term::from_field_u64(own, it)),
        // Adding zero makes -0 into 0.
        Kind::Degrees => text
            .parse::<f64>()
            .ok()
            .filter(|it| it.is_finite())
            .map(|it| Term::from_field_f64(own, it + 0.0)),
        Kind::Date => date(text, now).map(|it| Term::from_field_i64(own, it.millis())),
        Kind::Words => return Err(format!("{field} is searched by words, and has no ranges")),
    };
    term.ok_or_else(|| format!("{field} takes a {}, not \"{}\"", field.kind(), excerpt(text, 40)))
}

fn range(
    field: Field,
    from: Bound<&String>,
    to: Bound<&String>,
    now: Timestamp,
) -> Result<Compiled, String> {
    let bound = |end: Bound<&String>| match end {
        Bound::Included(text) => term(field, text, now).map(Bound::Included),
        Bound::Excluded(text) => term(field, text, now).map(Bound::Excluded),
        Bound::Unbounded => Ok(Bound::Unbounded),
    };
    Ok(scoring_one(RangeQuery::new(bound(from)?, bound(to)?)))
}

fn pattern(field: Field, pieces: &[Piece]) -> Result<Compiled, String> {
    let is_one_word = pieces.iter().all(
        |piece| !matches!(piece, Piece::Letter(c) if !c.is_alphanumeric() || is_ideograph(*c)),
    );
    let (searched, by_words) = match field {
        // With its punctuation, a pattern can only mean the identifier as a whole.
        Field::Identifier if !is_one_word => (Field::Id.into(), false),
        _ if field.kind() == Kind::Exact => (field.into(), false),
        _ if field.kind() != Kind::Words => return Err(format!("{field} takes no wildcards")),
        _ if !is_one_word => return Err(format!("in {field} a wildcard works within one word")),
        Field::Text => (UNSTEMMED, true),
        _ => (field.into(), true),
    };
    let literal = |c: char| {
        if c.is_ascii_alphanumeric() { c.to_string() } else { format!("\\x{{{:x}}}", u32::from(c)) }
    };
    let spell = |piece: &Piece| match piece {
        Piece::AnyOne => ".".into(),
        Piece::AnyMany => ".*".into(),
        Piece::Letter(c) if by_words => words(&c.to_string(), false)
            .iter()
            .flat_map(|(_, word)| word.chars())
            .map(literal)
            .collect(),
        Piece::Letter(c) => literal(*c),
    };
    let too_hard = || "a pattern is too long or too intricate".to_owned();
    let regex: String = Some(pieces)
        .filter(|it| it.len() <= MAX_PATTERN_LENGTH)
        .ok_or_else(too_hard)?
        .iter()
        .map(spell)
        .collect();
    Ok(Box::new(RegexQuery::from_pattern(&regex, searched).map_err(|_| too_hard())?))
}
