//! Turns a term with wildcards into a tantivy query.

use tantivy::query::{BooleanQuery, RegexQuery};
use tantivy::schema;

use super::compiled::{CompiledQuery, nothing, scoring_one};
use super::syntax::Piece;
use crate::search::fields::{Field, FieldKind};
use crate::search::schema::IndexLayout;
use crate::search::words::{Analyzer, is_ideograph};

const MAX_PATTERN_LENGTH: usize = 800;
const MAX_WORDS: usize = 16;
const MAX_WORDS_WITH_WILDCARDS: usize = 3;
/// The punctuation that Unicode keeps within a word, between the right neighbours.
const WITHIN_WORDS: &str = "_.,:;'\u{2019}";
const TOO_HARD: &str = "a pattern is too long or too intricate";

pub fn wildcard_query(
    layout: &IndexLayout,
    field: Field,
    pieces: &[Piece],
) -> Result<CompiledQuery, String> {
    if field.kind().is_number_or_date() || field.kind() == FieldKind::Flag {
        return Err(format!("{field} takes no wildcards"));
    }
    if field.declaration().is_address {
        return Err(format!("{field} takes no wildcards; use id"));
    }
    if pieces.len() > MAX_PATTERN_LENGTH {
        return Err(TOO_HARD.into());
    }
    let Some(indexed) = layout.find(field) else { return Ok(nothing()) };
    let Some(analyzer) = indexed.analyzer else { return pattern(indexed.id, pieces, None) };
    match field.kind() {
        FieldKind::English => in_every_word(layout.unstemmed, pieces, ""),
        FieldKind::Words if analyzer == Analyzer::Runs && field != Field::Identifier => {
            in_every_word(indexed.id, pieces, "")
        }
        // With its punctuation, a pattern usually means the identifier as a whole.
        FieldKind::Words
            if field == Field::Identifier && pieces.iter().any(|it| ends_word(it, "")) =>
        {
            let whole = wildcard_query(layout, Field::Id, pieces)?;
            let in_one_word = pattern(indexed.id, pieces, Some(Analyzer::Folded))?;
            Ok(scoring_one(BooleanQuery::union(vec![whole, in_one_word])))
        }
        FieldKind::Words => in_every_word(indexed.id, pieces, WITHIN_WORDS),
        _ => pattern(indexed.id, pieces, Some(analyzer)),
    }
}

fn ends_word(piece: &Piece, within_words: &str) -> bool {
    match piece {
        Piece::Letter(c) => is_ideograph(*c) || !(c.is_alphanumeric() || within_words.contains(*c)),
        Piece::AnyOne | Piece::AnyMany => false,
    }
}

/// A pattern such as `*long\-term*` spans several words, and an object must have each of them.
fn in_every_word(
    field: schema::Field,
    pieces: &[Piece],
    within_words: &str,
) -> Result<CompiledQuery, String> {
    let mut words: Vec<&[Piece]> = pieces.split(|piece| ends_word(piece, within_words)).collect();
    let is_an_ideograph = |word: &&[Piece]| matches!(word, [Piece::Letter(c)] if is_ideograph(*c));
    words.extend(pieces.chunks(1).filter(is_an_ideograph));
    let says_something = |word: &&[Piece]| word.iter().any(|piece| *piece != Piece::AnyMany);
    if words.len() > 1 {
        words.retain(says_something);
    }
    let has_wildcard = |word: &&&[Piece]| word.iter().any(|it| !matches!(it, Piece::Letter(_)));
    if words.len() > MAX_WORDS
        || words.iter().filter(has_wildcard).count() > MAX_WORDS_WITH_WILDCARDS
    {
        return Err(TOO_HARD.into());
    }
    let patterns = words.into_iter().map(|word| pattern(field, word, Some(Analyzer::Folded)));
    Ok(scoring_one(BooleanQuery::intersection(patterns.collect::<Result<_, _>>()?)))
}

/// Matches whole terms of the index. `analyzer` takes from each letter what the terms have lost,
/// such as case and accents.
fn pattern(
    field: schema::Field,
    pieces: &[Piece],
    analyzer: Option<Analyzer>,
) -> Result<CompiledQuery, String> {
    let literal = |c: char| {
        if c.is_ascii_alphanumeric() { c.to_string() } else { format!("\\x{{{:x}}}", u32::from(c)) }
    };
    let mut regex = String::new();
    for piece in pieces {
        match (piece, analyzer) {
            (Piece::AnyOne, _) => regex.push_str("(?s:.)"),
            (Piece::AnyMany, _) => regex.push_str("(?s:.)*"),
            (Piece::Letter(c), None) => regex.push_str(&literal(*c)),
            (Piece::Letter(c), Some(analyzer)) => {
                for (_, folded) in analyzer.words(&c.to_string()) {
                    regex.extend(folded.chars().map(literal));
                }
            }
        }
    }
    Ok(Box::new(RegexQuery::from_pattern(&regex, field).map_err(|_| TOO_HARD)?))
}
