//! Parses Lucene's query syntax, with Lucene's rules for `AND` and `OR`.
//!
//! tantivy's own parser gives those operators other meanings, so it would answer wrongly rather
//! than fail.

use std::ops::Bound;

use tantivy::query::Occur;

use crate::search::fields::{Field, FieldKind};

const MAX_DEPTH: usize = 32;
const MAX_CLAUSES: usize = 16_384;
/// How many clauses a term with wildcards counts as at least, since it may read a whole term
/// dictionary.
const WEIGHT_OF_A_PATTERN: usize = 64;
const MAX_WEIGHT_OF_A_PATTERN: usize = 512;
/// A pattern's automaton grows with each of its characters, and fastest with each `?`.
const WEIGHT_OF_A_PIECE: usize = 4;
/// A phrase counts as one clause for each so many bytes, since each of its words is looked up.
const PHRASE_BYTES_PER_CLAUSE: usize = 24;
const MAX_WEIGHT_OF_A_PHRASE: usize = 16;
/// A join is a search of its own, and may hold very many values.
pub const WEIGHT_OF_A_JOIN: usize = 2048;

#[derive(Debug, Clone, PartialEq)]
pub enum Query {
    All,
    /// The field has any value.
    Has(Field),
    /// A term or a quoted phrase.
    Is(Field, String),
    /// A term with wildcards.
    Like(Field, Vec<Piece>),
    Between(Field, Bound<String>, Bound<String>),
    Boosted(Box<Query>, f32),
    Group(Vec<(Occur, Query)>),
}

/// One character of a term: a literal one, `?` or `*`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Piece {
    Letter(char),
    AnyOne,
    AnyMany,
}

/// What the parameters `df` and `q.op` say.
#[derive(Debug, Clone, Copy)]
pub struct Defaults {
    /// The field of a term that names none.
    pub field: Field,
    /// Whether a clause without an operator is required.
    pub needs_all: bool,
}

struct Parser<'a> {
    /// The text that is still to be parsed.
    rest: &'a str,
    needs_all: bool,
    /// The number of clauses so far, in all the queries of one request.
    clauses: &'a mut usize,
}

type Parsed<T = Query> = Result<T, String>;

pub fn parse(text: &str, defaults: Defaults, clauses: &mut usize) -> Parsed {
    if text.trim_start().starts_with("{!") {
        return Err("local parameters, as in {!…}, may be given only once".into());
    }
    let mut parser = Parser { rest: text, needs_all: defaults.needs_all, clauses };
    let query = parser.group(defaults.field, 0)?;
    if parser.rest.is_empty() { Ok(query) } else { Err(parser.unexpected()) }
}

fn ends_a_term(c: char) -> bool {
    c.is_whitespace() || "()[]{}\":^~!".contains(c)
}

/// The term as plain text, unless it has a wildcard.
fn letters(pieces: &[Piece]) -> Option<String> {
    let letter = |piece: &Piece| match piece {
        Piece::Letter(c) => Some(*c),
        Piece::AnyOne | Piece::AnyMany => None,
    };
    pieces.iter().map(letter).collect()
}

/// How many clauses a single term, phrase or range counts as.
fn weight_of(query: &Query) -> usize {
    match query {
        Query::Like(_, pieces) => {
            let question_marks = pieces.iter().filter(|it| **it == Piece::AnyOne).count();
            let weight = pieces.len() * WEIGHT_OF_A_PIECE + question_marks * WEIGHT_OF_A_PATTERN;
            weight.clamp(WEIGHT_OF_A_PATTERN, MAX_WEIGHT_OF_A_PATTERN)
        }
        Query::Is(field, text) if !field.kind().is_verbatim() => {
            text.len().div_ceil(PHRASE_BYTES_PER_CLAUSE).clamp(1, MAX_WEIGHT_OF_A_PHRASE)
        }
        _ => 1,
    }
}

impl Parser<'_> {
    fn unexpected(&self) -> String {
        match self.rest.chars().next() {
            None => "it ends too soon".into(),
            Some('~') => "fuzzy and proximity searches (~) are not supported".into(),
            Some('/') => "regular expressions are not supported; write \\/ for a slash".into(),
            Some(':') => {
                "a colon in a value needs quotes around the value, or a backslash before it".into()
            }
            Some(_) => format!("cannot make sense of \"{}\"", crate::types::excerpt(self.rest, 30)),
        }
    }

    /// Skips white space, and then consumes `token` if it comes next.
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        let Some(after) = self.rest.strip_prefix(token) else { return false };
        self.rest = after;
        true
    }

    /// Consumes `sign` unless white space follows. It is then only punctuation, as in a pasted
    /// title.
    fn eat_sign(&mut self, sign: char) -> bool {
        match self.rest.trim_start().strip_prefix(sign) {
            Some(after) if !after.starts_with(char::is_whitespace) => {
                self.rest = after;
                true
            }
            _ => false,
        }
    }

    /// Consumes `word` unless it is a field's name or only the start of a term, as in `ANDROID`.
    fn eat_word(&mut self, word: &str) -> bool {
        let Some(after) = self.rest.trim_start().strip_prefix(word) else { return false };
        let stands_alone = after.chars().next().is_none_or(|c| c != ':' && ends_a_term(c));
        stands_alone && self.eat(word)
    }

    /// Consumes a field's name and its colon, if they come next.
    fn eat_field(&mut self) -> Parsed<Option<Field>> {
        let text = self.rest.trim_start();
        let name_end = text.find(|c| ends_a_term(c) || c == '\\').unwrap_or(0);
        let (name, after) = text.split_at(name_end);
        let Some(value) = after.trim_start().strip_prefix(':') else { return Ok(None) };
        let field = Field::named(name)?;
        self.rest = value;
        Ok(Some(field))
    }

    /// Parses clauses up to a closing parenthesis or the end. An operator acts only on its two
    /// neighbours, so `a AND b OR c` is `+a +b c`.
    fn group(&mut self, field: Field, depth: usize) -> Parsed {
        if depth > MAX_DEPTH {
            return Err(format!("parentheses are nested more than {MAX_DEPTH} deep"));
        }
        let mut clauses: Vec<(Occur, Query)> = Vec::new();
        loop {
            self.rest = self.rest.trim_start();
            if self.rest.is_empty() || self.rest.starts_with(')') {
                return if clauses.is_empty() {
                    Err(self.unexpected())
                } else {
                    Ok(Query::Group(clauses))
                };
            }
            let and = self.eat_word("AND") || self.eat("&&");
            let or = !and && (self.eat_word("OR") || self.eat("||"));
            match clauses.last_mut() {
                None if and || or => return Err("AND or OR has nothing before it".into()),
                Some((occur @ Occur::Should, _)) if and => *occur = Occur::Must,
                Some((occur @ Occur::Must, _)) if or && self.needs_all => *occur = Occur::Should,
                _ => {}
            }
            let occur = if self.eat_sign('-') || self.eat_sign('!') || self.eat_word("NOT") {
                Occur::MustNot
            } else if self.eat_sign('+') || and || (self.needs_all && !or) {
                Occur::Must
            } else {
                Occur::Should
            };
            clauses.push((occur, self.clause(field, depth)?));
        }
    }

    fn clause(&mut self, default_field: Field, depth: usize) -> Parsed {
        *self.clauses += 1;
        if *self.clauses > MAX_CLAUSES {
            return Err(format!(
                "the request has more than {MAX_CLAUSES} clauses; a wildcard counts as {WEIGHT_OF_A_PATTERN} or more"
            ));
        }
        if self.eat_word("AND") || self.eat_word("OR") || self.eat_word("NOT") {
            return Err("two operators follow each other".into());
        }
        if self.eat_word("*:*") {
            return self.boosted(Query::All);
        }
        if self.eat("! ") {
            return Ok(Query::Is(default_field, "!".into()));
        }
        let field = self.eat_field()?.unwrap_or(default_field);
        let query = self.value(field, depth)?;
        // The clause has already been counted once.
        *self.clauses += weight_of(&query) - 1;
        self.boosted(query)
    }

    /// Parses a group in parentheses, a quoted phrase, a range or a term.
    fn value(&mut self, field: Field, depth: usize) -> Parsed {
        if self.eat("(") {
            let group = self.group(field, depth + 1)?;
            if !self.eat(")") {
                return Err("a parenthesis is not closed".into());
            }
            return Ok(group);
        }
        if self.eat("\"") {
            return Ok(Query::Is(field, self.quoted()?));
        }
        if self.eat("*\"") {
            return self.phrase_between_stars(field);
        }
        if self.rest.starts_with("{!") {
            return Err("{!…} may stand only at the start of a query".into());
        }
        if self.rest.starts_with(['[', '{']) {
            return self.range(field);
        }
        let pieces = self.term(ends_a_term)?;
        if pieces == [Piece::AnyMany] {
            return Ok(Query::Has(field));
        }
        match letters(&pieces) {
            Some(text) => Ok(Query::Is(field, text)),
            None => Ok(Query::Like(field, pieces)),
        }
    }

    /// Parses the rest of `*"snow depth"*`, by which MetacatUI means "contains this phrase". Lucene
    /// reads three clauses there, of which the stars match everything.
    fn phrase_between_stars(&mut self, field: Field) -> Parsed {
        let phrase = self.quoted()?;
        self.rest = self.rest.strip_prefix('*').unwrap_or(self.rest);
        if field.kind() != FieldKind::Exact {
            return Ok(Query::Is(field, phrase));
        }
        let mut pieces = vec![Piece::AnyMany];
        pieces.extend(phrase.chars().map(Piece::Letter));
        pieces.push(Piece::AnyMany);
        Ok(Query::Like(field, pieces))
    }

    /// Applies a factor such as `^2` to `query`, if one comes next.
    fn boosted(&mut self, query: Query) -> Parsed {
        if !self.eat("^") {
            return Ok(query);
        }
        let factor = letters(&self.term(ends_a_term)?)
            .and_then(|it| it.parse().ok())
            .filter(|it| (0.0..1e6).contains(it));
        Ok(Query::Boosted(query.into(), factor.ok_or("^ needs a number after it")?))
    }

    fn term(&mut self, ends: impl Fn(char) -> bool) -> Parsed<Vec<Piece>> {
        if self.rest.chars().next().is_none_or(|c| c == '/' || ends(c)) {
            return Err(self.unexpected());
        }
        self.pieces(ends)
    }

    fn pieces(&mut self, ends: impl Fn(char) -> bool) -> Parsed<Vec<Piece>> {
        let mut pieces = Vec::new();
        let mut chars = self.rest.chars();
        while let Some(c) = chars.next().filter(|c| !ends(*c)) {
            pieces.push(match c {
                '\\' => Piece::Letter(chars.next().ok_or("it ends in a backslash")?),
                '*' => Piece::AnyMany,
                '?' => Piece::AnyOne,
                _ => Piece::Letter(c),
            });
            self.rest = chars.as_str();
        }
        Ok(pieces)
    }

    /// Parses a phrase whose opening quote has been consumed. Wildcards are plain letters here.
    fn quoted(&mut self) -> Parsed<String> {
        let plain = |piece| match piece {
            Piece::Letter(c) => c,
            Piece::AnyOne => '?',
            Piece::AnyMany => '*',
        };
        let text = self.pieces(|c| c == '"')?.into_iter().map(plain).collect();
        if self.eat("\"") { Ok(text) } else { Err("a quote is not closed".into()) }
    }

    fn range(&mut self, field: Field) -> Parsed {
        let bound = |end: Option<String>, is_included| match end {
            None => Bound::Unbounded,
            Some(text) if is_included => Bound::Included(text),
            Some(text) => Bound::Excluded(text),
        };
        let includes_from = self.eat("[") || !self.eat("{");
        let from = self.range_end()?;
        let has_to = self.eat_word("TO");
        // An error in this end is reported only if the range has the right shape.
        let to = self.range_end();
        let includes_to = self.eat("]");
        if !has_to || !(includes_to || self.eat("}")) {
            return Err("a range is written [from TO to]".into());
        }
        Ok(match (bound(from, includes_from), bound(to?, includes_to)) {
            (Bound::Unbounded, Bound::Unbounded) => Query::Has(field),
            (from, to) => Query::Between(field, from, to),
        })
    }

    /// Parses one end of a range. An open end, `*`, gives `None`.
    fn range_end(&mut self) -> Parsed<Option<String>> {
        if self.eat("\"") {
            return self.quoted().map(Some);
        }
        let pieces = self.term(|c| c.is_whitespace() || matches!(c, ']' | '}'))?;
        if pieces == [Piece::AnyMany] {
            return Ok(None);
        }
        Ok(Some(letters(&pieces).ok_or("an end of a range has a wildcard")?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::arbitrary;

    fn read(text: &str, needs_all: bool) -> Parsed {
        parse(text, Defaults { field: Field::Text, needs_all }, &mut 0)
    }

    #[test]
    fn operators_act_as_in_lucene() {
        for (text, needs_all, same) in [
            ("a AND b OR c", false, "+a +b c"),
            ("a OR b && NOT c", false, "a +b -c"),
            ("!a AND b", false, "-a +b"),
            ("a b OR c", true, "+a b c"),
            ("ANDROID NOTE", true, "+ANDROID +NOTE"),
            ("title : (a -b)", false, "(title:a -title:b)"),
            ("size:[* TO *]", false, "size:*"),
        ] {
            assert_eq!(read(text, needs_all), Ok(read(same, false).unwrap()), "{text}");
        }
    }

    #[test]
    fn long_phrases_and_intricate_patterns_count_as_many_clauses() {
        let fits = |clause: &str, times| read(&format!("{clause} ").repeat(times), false).is_ok();
        let phrase = format!("\"{}\"", "1 ".repeat(200));
        assert!(fits(&phrase, 1024) && !fits(&phrase, 1025));
        assert!(fits(&format!("id:{phrase}"), 5000));
        let pattern = "?".repeat(40);
        assert!(fits(&pattern, 32) && !fits(&pattern, 33));
        assert!(fits("*snow*", 256));
    }

    proptest! {
        #![proptest_config(arbitrary::seeded())]

        #[test]
        fn any_text_survives_quotes_or_backslashes(text in "\\PC{1,20}") {
            let escaped: String = text.chars().flat_map(|c| ['\\', c]).collect();
            let expected = Ok(Query::Group(vec![(Occur::Should, Query::Is(Field::Id, text))]));
            prop_assert_eq!(&read(&format!("id:{escaped}"), false), &expected);
            prop_assert_eq!(&read(&format!("id:\"{escaped}\""), false), &expected);
        }

        #[test]
        fn whatever_is_accepted_has_balanced_parentheses(text in r#"(id:|AND | TO |[ aé()*?^2~!+:/\[\]{}-]){0,14}"#) {
            let count = |c| text.matches(c).count();
            prop_assert!(read(&text, false).is_err() || text.contains("TO") || count('(') == count(')'));
        }
    }
}
