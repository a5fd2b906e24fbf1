//! A parsed element, and typed access to its parts with errors that say where.

use std::fmt::Display;
use std::str::FromStr;

use crate::types::text::{Invalid, excerpt};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct XmlError(String);

impl XmlError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

#[derive(Debug, Default)]
pub struct Element {
    pub(super) name: String,
    pub(super) attributes: Vec<(String, String)>,
    pub(super) children: Vec<Element>,
    pub(super) content: String,
}

/// Only XML's own white space: a pid may end in U+00A0.
fn trimmed(text: &str) -> &str {
    text.trim_matches([' ', '\t', '\r', '\n'])
}

/// `xs:boolean`.
struct Flag(bool);

impl FromStr for Flag {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(Self(true)),
            "false" | "0" => Ok(Self(false)),
            _ => Err(Invalid::value(text, "is neither true nor false")),
        }
    }
}

/// Parses a value. The standard library's errors do not repeat the text, so this adds it.
fn typed<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|cause: T::Err| match cause.to_string() {
        quoting if quoting.starts_with('"') => quoting,
        number if number.starts_with("invalid digit") => {
            format!("\"{}\" is not a whole number of the allowed sign", excerpt(text, 80))
        }
        bare => format!("\"{}\": {bare}", excerpt(text, 80)),
    })
}

impl Element {
    pub(super) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn error(&self, cause: impl Display) -> XmlError {
        XmlError(format!("<{}>: {cause}", excerpt(&self.name, 40)))
    }

    pub fn text(&self) -> &str {
        trimmed(&self.content)
    }

    pub fn value<T: FromStr<Err: Display>>(&self) -> Result<T, XmlError> {
        if let Some(child) = self.children.first() {
            let child = excerpt(&child.name, 40);
            return Err(self.error(format_args!("holds <{child}> where only text belongs")));
        }
        typed(self.text()).map_err(|cause| self.error(cause))
    }

    pub fn has_children(&self) -> bool {
        !self.children.is_empty()
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The child of that name, if any. Two would be ambiguous.
    pub fn child<'a>(&'a self, name: &'a str) -> Result<Option<&'a Element>, XmlError> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(self.error(format_args!("has more than one <{name}>"))),
        }
    }

    pub fn present<T>(&self, name: &str, found: Option<T>) -> Result<T, XmlError> {
        found.ok_or_else(|| self.error(format_args!("lacks <{name}>")))
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, XmlError> {
        self.present(name, self.child(name)?)?.value()
    }

    /// An empty element counts as absent.
    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, XmlError> {
        let filled = |child: &&Element| !child.text().is_empty() || !child.children.is_empty();
        self.child(name)?.filter(filled).map(Element::value).transpose()
    }

    pub fn values<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, XmlError> {
        self.all(name).map(Element::value).collect()
    }

    pub fn at_least_one<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, XmlError> {
        self.present(name, Some(self.values(name)?).filter(|values| !values.is_empty()))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, XmlError> {
        Ok(self.optional(name)?.map(|Flag(value)| value))
    }

    pub fn attribute<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, XmlError> {
        let found = self.optional_attribute(name)?;
        found.ok_or_else(|| self.error(format_args!("lacks the attribute {name}")))
    }

    pub fn optional_attribute<T: FromStr<Err: Display>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, XmlError> {
        let text =
            self.attributes.iter().find(|(key, _)| key == name).map(|(_, text)| trimmed(text));
        let value = text.filter(|text| !text.is_empty()).map(typed).transpose();
        value.map_err(|cause| self.error(format_args!("attribute {name}: {cause}")))
    }

    pub fn flag_attribute(&self, name: &str) -> Result<Option<bool>, XmlError> {
        Ok(self.optional_attribute(name)?.map(|Flag(value)| value))
    }
}
