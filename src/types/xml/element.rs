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

/// Trims only what XML counts as white space, since a pid may end in U+00A0.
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

/// Parses a value, with an error that quotes the text. Our own errors already begin with the quoted
/// text, and the standard library's do not.
fn typed<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    let cause = match text.parse::<T>() {
        Ok(value) => return Ok(value),
        Err(cause) => cause.to_string(),
    };
    if cause.starts_with('"') {
        Err(cause)
    } else if cause.starts_with("invalid digit") {
        Err(format!("\"{}\" is not a whole number of the allowed sign", excerpt(text, 80)))
    } else {
        Err(format!("\"{}\": {cause}", excerpt(text, 80)))
    }
}

impl Element {
    pub(super) fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// An error that names this element.
    pub fn error(&self, cause: impl Display) -> XmlError {
        XmlError(format!("<{}>: {cause}", excerpt(&self.name, 40)))
    }

    pub fn text(&self) -> &str {
        trimmed(&self.content)
    }

    /// This element's own text, parsed.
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

    /// The children of that name.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The child of that name, if any. Two are an error, since they would be ambiguous.
    pub fn child<'a>(&'a self, name: &'a str) -> Result<Option<&'a Element>, XmlError> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(self.error(format_args!("has more than one <{name}>"))),
        }
    }

    /// Unwraps what was `found` for the child `name`, or says that the child is missing.
    pub fn present<T>(&self, name: &str, found: Option<T>) -> Result<T, XmlError> {
        found.ok_or_else(|| self.error(format_args!("lacks <{name}>")))
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, XmlError> {
        self.present(name, self.child(name)?)?.value()
    }

    /// The value of the child `name`. An empty child counts as absent.
    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, XmlError> {
        let filled = |child: &&Element| !child.text().is_empty() || !child.children.is_empty();
        self.child(name)?.filter(filled).map(Element::value).transpose()
    }

    pub fn values<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, XmlError> {
        self.all(name).map(Element::value).collect()
    }

    pub fn at_least_one<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, XmlError> {
        let values = self.values(name)?;
        self.present(name, (!values.is_empty()).then_some(values))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, XmlError> {
        Ok(self.optional(name)?.map(|Flag(value)| value))
    }

    pub fn attribute<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, XmlError> {
        let found = self.optional_attribute(name)?;
        found.ok_or_else(|| self.error(format_args!("lacks the attribute {name}")))
    }

    /// An empty attribute counts as absent.
    pub fn optional_attribute<T: FromStr<Err: Display>>(
        &self,
        name: &str,
    ) -> Result<Option<T>, XmlError> {
        let Some((_, text)) = self.attributes.iter().find(|(key, _)| key == name) else {
            return Ok(None);
        };
        let text = trimmed(text);
        if text.is_empty() {
            return Ok(None);
        }
        typed(text).map(Some).map_err(|cause| self.error(format_args!("attribute {name}: {cause}")))
    }

    pub fn flag_attribute(&self, name: &str) -> Result<Option<bool>, XmlError> {
        Ok(self.optional_attribute(name)?.map(|Flag(value)| value))
    }
}
