//! Reads the `{!…}` before a query: the key of a facet, or a join.

use crate::search::fields::{Field, FieldKind};
use crate::types::excerpt;

/// Finds the objects that have in `to` any value which a match of the query has in `from`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Join {
    pub from: Field,
    pub to: Field,
}

#[derive(Debug, Default, PartialEq)]
pub struct LocalParameters {
    pub key: Option<String>,
    pub join: Option<Join>,
}

/// Returns the local parameters, if there are any, and the query that follows them.
pub fn split(text: &str) -> Result<(LocalParameters, &str), String> {
    let Some(mut rest) = text.strip_prefix("{!") else {
        return Ok((LocalParameters::default(), text));
    };
    let mut key = None;
    let mut is_join = false;
    let mut from = None;
    let mut to = None;
    let query = loop {
        rest = rest.trim_start();
        if let Some(query) = rest.strip_prefix('}') {
            break query;
        }
        let name = take_until(&mut rest, |c| c == '=' || ends_a_word(c))?;
        let value = match rest.strip_prefix('=') {
            Some(after) => {
                rest = after;
                Some(take_value(&mut rest)?)
            }
            None => None,
        };
        match (name, value) {
            ("join", None) | ("type", Some("join")) => is_join = true,
            ("key", Some(text)) => key = Some(text.to_owned()),
            ("from", Some(field)) => from = Some(joinable(field)?),
            ("to", Some(field)) => to = Some(joinable(field)?),
            _ => return Err(format!("\"{}\" is not supported in {{!…}}", excerpt(name, 40))),
        }
    };
    let join = match (is_join, from, to) {
        (true, Some(from), Some(to)) => Some(Join { from, to }),
        (false, None, None) => None,
        _ => return Err("a join is written {!join from=FIELD to=FIELD}".into()),
    };
    Ok((LocalParameters { key, join }, query))
}

fn ends_a_word(c: char) -> bool {
    c == '}' || c.is_whitespace()
}

fn take_until<'a>(rest: &mut &'a str, ends: impl Fn(char) -> bool) -> Result<&'a str, String> {
    let (taken, after) = rest.split_at(rest.find(ends).ok_or("{! is not closed")?);
    *rest = after;
    Ok(taken)
}

fn take_value<'a>(rest: &mut &'a str) -> Result<&'a str, String> {
    let Some(quote) = rest.chars().next().filter(|c| matches!(c, '\'' | '"')) else {
        return take_until(rest, ends_a_word);
    };
    let (value, after) = rest[1..].split_once(quote).ok_or("a quote in {!…} is not closed")?;
    *rest = after;
    Ok(value)
}

fn joinable(name: &str) -> Result<Field, String> {
    let field = Field::named(name)?;
    if field.kind() != FieldKind::Exact || field.declaration().is_address {
        return Err(format!("a join needs fields that are matched exactly, and {field} is not"));
    }
    Ok(field)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_may_be_bare_or_quoted_and_may_stand_beside_a_join() {
        let keyed = |key: &str| LocalParameters { key: Some(key.into()), join: None };
        assert_eq!(split("{!key=<1950}(a)"), Ok((keyed("<1950"), "(a)")));
        assert_eq!(split("{!key='a } b' }c"), Ok((keyed("a } b"), "c")));
        let join = Some(Join { from: Field::Documents, to: Field::Id });
        assert_eq!(
            split("{!join key=k from=documents to=\"id\"}a"),
            Ok((LocalParameters { join, ..keyed("k") }, "a"))
        );
    }

    #[test]
    fn anything_else_is_refused() {
        for text in [
            "{!",
            "{!key=a",
            "{!key='a}",
            "{!=}",
            "{!dismax}a",
            "{!ex=tag}a",
            "{!join from=id}a",
            "{!from=id to=id}a",
            "{!join from=title to=id}a",
            "{!join from=id to=id fromIndex=logs}a",
        ] {
            assert!(split(text).is_err(), "{text}");
        }
    }
}
