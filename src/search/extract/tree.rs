//! XML and JSON-LD are parsed into the same bounded tree of named elements, so that one kind of path
//! serves both.

/// What we index stands near the start, so the rest of a larger document is ignored.
pub const MAX_NODES: usize = 200_000;
/// What the tags of one element count as.
const TAG_BYTES: usize = 32;
/// Elements that may stand inside a word, so no space is put around their text.
const INLINE: [&str; 4] = ["emphasis", "subscript", "superscript", "ulink"];
/// Elements whose text follows that of their siblings, so that a person's name reads in order.
const FAMILY_NAMES: [&str; 2] = ["surName", "familyName"];

/// An XML element or attribute, or a member of a JSON object.
#[derive(Debug, Default)]
pub struct TreeNode {
    /// The local name. That of an attribute begins with `@`.
    pub name: String,
    /// Where the element begins, counted from 1. It is absent in JSON.
    pub line: Option<u32>,
    /// A path can select these, but they are no part of the element's text.
    pub attributes: Vec<TreeNode>,
    parts: Vec<Part>,
}

#[derive(Debug)]
enum Part {
    Text(String),
    Child(Box<TreeNode>),
}

impl TreeNode {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn push_attribute(&mut self, name: &str, value: &str) {
        let mut attribute = Self { name: format!("@{name}"), line: self.line, ..Self::default() };
        attribute.push_text(value);
        self.attributes.push(attribute);
    }

    pub fn push_child(&mut self, child: Self) {
        self.parts.push(Part::Child(child.into()));
    }

    /// A run of white space is kept as one space. It counts towards no limit on a value, and would
    /// otherwise be read again for every element around it.
    pub fn push_text(&mut self, text: &str) {
        if !matches!(self.parts.last(), Some(Part::Text(_))) {
            self.parts.push(Part::Text(String::new()));
        }
        let Some(Part::Text(kept)) = self.parts.last_mut() else { return };
        for (index, word) in text.split(char::is_whitespace).enumerate() {
            if index > 0 && !kept.ends_with(' ') {
                kept.push(' ');
            }
            kept.push_str(word);
        }
    }

    /// About how many bytes this element would take if it were written out.
    pub fn size(&self) -> usize {
        let size_of = |part: &Part| match part {
            Part::Text(text) => text.len(),
            Part::Child(node) => node.size(),
        };
        let attributes: usize = self.attributes.iter().map(Self::size).sum();
        TAG_BYTES + attributes + self.parts.iter().map(size_of).sum::<usize>()
    }

    pub fn children(&self) -> impl DoubleEndedIterator<Item = &Self> {
        self.parts.iter().filter_map(|part| match part {
            Part::Child(node) => Some(&**node),
            Part::Text(_) => None,
        })
    }

    /// This element and all below it, in the document's order.
    pub fn with_descendants(&self) -> Vec<&Self> {
        let mut all = Vec::new();
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            all.push(node);
            pending.extend(node.children().rev());
        }
        all
    }

    /// The text that stands in this element before any child, without the space around it.
    pub fn own_text(&self) -> &str {
        match self.parts.first() {
            Some(Part::Text(text)) => text.trim(),
            _ => "",
        }
    }

    /// `name` begins with `@`.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.name == name).map(Self::own_text)
    }

    pub fn has_text(&self) -> bool {
        self.parts.iter().any(|part| match part {
            Part::Text(text) => !text.trim_start().is_empty(),
            Part::Child(node) => node.has_text(),
        })
    }

    /// The text in and below this element, up to about `limit` bytes, without that of the `skipped`
    /// elements. Each run of white space becomes one space.
    pub fn text(&self, skipped: &[&str], limit: usize) -> String {
        let mut text = String::new();
        self.gather(skipped, limit, &mut text);
        text.truncate(text.trim_end().len());
        text
    }

    fn gather(&self, skipped: &[&str], limit: usize, into: &mut String) {
        let mut family_names = Vec::new();
        for part in &self.parts {
            if into.len() >= limit {
                return;
            }
            match part {
                Part::Text(text) => push_text(into, text, limit),
                Part::Child(node) if skipped.contains(&node.name.as_str()) => {}
                Part::Child(node) if FAMILY_NAMES.contains(&node.name.as_str()) => {
                    family_names.push(node)
                }
                Part::Child(node) if INLINE.contains(&node.name.as_str()) => {
                    node.gather(skipped, limit, into)
                }
                Part::Child(node) => node.gather_between_spaces(skipped, limit, into),
            }
        }
        for node in family_names {
            node.gather_between_spaces(skipped, limit, into);
        }
    }

    fn gather_between_spaces(&self, skipped: &[&str], limit: usize, into: &mut String) {
        push_text(into, " ", limit);
        self.gather(skipped, limit, into);
        push_text(into, " ", limit);
    }
}

fn push_text(into: &mut String, text: &str, limit: usize) {
    for c in text.chars() {
        if into.len() >= limit {
            return;
        }
        if !c.is_whitespace() {
            into.push(c);
        } else if !into.is_empty() && !into.ends_with(' ') {
            into.push(' ');
        }
    }
}
