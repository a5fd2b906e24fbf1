//! Parses XML and JSON-LD into the same bounded tree of named elements, so that one kind of path
//! serves both.

use std::collections::HashMap;
use std::io::{BufRead, Read};

use quick_xml::events::{BytesStart, Event};
use serde_json::Value;

use super::utf8::{Chunks, Utf8Reader};
use crate::types::xml::resolve_reference;

const MAX_DEPTH: usize = 100;
/// References in JSON-LD may form a circle, so they are followed only this deep.
const MAX_JSON_DEPTH: usize = 8;
/// What we index stands near the start, so the rest of a larger document is ignored.
const MAX_NODES: usize = 200_000;
const MAX_BYTES: u64 = 8 << 20;
/// Elements that may stand inside a word, so no space is put around their text.
const INLINE: [&str; 4] = ["emphasis", "subscript", "superscript", "ulink"];

/// An XML element, or a member of a JSON object.
#[derive(Debug, Default)]
pub struct TreeNode {
    pub name: String,
    /// ISO's `codeListValue`, or a JSON-LD type. A path can test it, but it is no part of the text.
    code: Option<String>,
    parts: Vec<Part>,
}

#[derive(Debug)]
enum Part {
    Text(String),
    Child(Box<TreeNode>),
}

impl TreeNode {
    fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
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

    /// Whether `word` is this element's code, or the whole of one of its own texts.
    pub fn says(&self, word: &str) -> bool {
        self.code.as_deref() == Some(word)
            || self.parts.iter().any(|part| matches!(part, Part::Text(text) if text.trim() == word))
    }

    pub fn has_text(&self) -> bool {
        !self.text(&[], 1).is_empty()
    }

    /// The text in and below this element, up to about `limit` bytes, without that of the `skipped`
    /// elements. Each run of white space becomes one space.
    pub fn text(&self, skipped: &[&str], limit: usize) -> String {
        let mut text = String::new();
        self.gather(skipped, limit, &mut text);
        text.trim_end().to_owned()
    }

    fn gather(&self, skipped: &[&str], limit: usize, into: &mut String) {
        for part in &self.parts {
            if into.len() >= limit {
                return;
            }
            match part {
                Part::Text(text) => {
                    for c in text.chars() {
                        if into.len() >= limit {
                            return;
                        }
                        push_collapsing_space(into, c);
                    }
                }
                Part::Child(node) if skipped.contains(&node.name.as_str()) => {}
                Part::Child(node) if INLINE.contains(&node.name.as_str()) => {
                    node.gather(skipped, limit, into)
                }
                Part::Child(node) => {
                    push_collapsing_space(into, ' ');
                    node.gather(skipped, limit, into);
                    push_collapsing_space(into, ' ');
                }
            }
        }
    }

    fn push_text(&mut self, text: &str) {
        match self.parts.last_mut() {
            Some(Part::Text(earlier)) => earlier.push_str(text),
            _ => self.parts.push(Part::Text(text.to_owned())),
        }
    }
}

fn push_collapsing_space(text: &mut String, c: char) {
    if !c.is_whitespace() {
        text.push(c);
    } else if !text.is_empty() && !text.ends_with(' ') {
        text.push(' ');
    }
}

/// Parses XML or JSON. Returns an element without a name, whose child is the document's root.
pub fn read(chunks: Chunks<'_>) -> Result<TreeNode, String> {
    let mut source = Utf8Reader::new(chunks)?.take(MAX_BYTES);
    let head = source.fill_buf().map_err(|cause| cause.to_string())?;
    if !matches!(head.trim_ascii_start().first(), Some(b'{' | b'[')) {
        return read_xml(source).map_err(|cause| format!("not readable as XML: {cause}"));
    }
    let json: Value = serde_json::from_reader(source)
        .map_err(|cause| format!("not readable as JSON: {cause}"))?;
    let mut graph = Graph { by_id: HashMap::new(), room: MAX_NODES };
    let mut top = TreeNode::default();
    graph.collect_ids(&json);
    graph.add(&mut top, "json", &json, 0);
    Ok(top)
}

fn read_xml(source: std::io::Take<Utf8Reader<'_>>) -> Result<TreeNode, Box<dyn std::error::Error>> {
    let mut reader = quick_xml::Reader::from_reader(source);
    reader.config_mut().expand_empty_elements = true;
    let mut buffer = Vec::new();
    // The elements that have not ended yet, outermost first, under the element without a name.
    let mut open = vec![TreeNode::default()];
    let mut nodes = 0;
    while nodes < MAX_NODES {
        buffer.clear();
        let event = reader.read_event_into(&mut buffer);
        // The document is cut off at `MAX_BYTES`, so an error from here on is not its fault.
        if reader.get_ref().limit() == 0 {
            break;
        }
        let text = match event? {
            Event::Start(_) if open.len() > MAX_DEPTH => {
                return Err(format!("elements are nested more than {MAX_DEPTH} deep").into());
            }
            Event::Start(start) => {
                open.push(element(&start));
                nodes += 1;
                continue;
            }
            Event::End(_) => {
                close(&mut open);
                continue;
            }
            Event::Text(text) => text.xml10_content().into_owned(),
            Event::CData(text) => text.xml10_content().into_owned(),
            Event::GeneralRef(reference) => resolve_reference(&reference)?,
            Event::Eof if open.len() > 1 => return Err("it ends inside an element".into()),
            Event::Eof => break,
            _ => continue,
        };
        match open.as_mut_slice() {
            [_, .., parent] => parent.push_text(&text),
            _ if text.trim().is_empty() => {}
            _ => return Err("text outside the root element".into()),
        }
    }
    while open.len() > 1 {
        close(&mut open);
    }
    match open.pop() {
        Some(top) if nodes > 0 => Ok(top),
        _ => Err("it has no element".into()),
    }
}

/// Ends the innermost open element, and adds it to its parent.
fn close(open: &mut Vec<TreeNode>) {
    if let Some(node) = open.pop()
        && let Some(parent) = open.last_mut()
    {
        parent.parts.push(Part::Child(node.into()));
    }
}

fn element(start: &BytesStart<'_>) -> TreeNode {
    let code =
        start.try_get_attribute("codeListValue").ok().flatten().map(|it| it.value.into_owned());
    TreeNode { code, ..TreeNode::named(start.local_name().into_inner()) }
}

/// Turns JSON-LD into elements. Its compact form is read without its context, which would have to
/// be fetched.
struct Graph<'a> {
    /// The objects that a reference can point to.
    by_id: HashMap<&'a str, &'a Value>,
    /// How much of `MAX_NODES` is left.
    room: usize,
}

/// `name` for `schema:name` and for `https://schema.org/name`.
fn local(name: &str) -> &str {
    name.rsplit([':', '/', '#']).next().unwrap_or(name)
}

impl<'a> Graph<'a> {
    /// Notes each object that has an `@id` and is more than a reference.
    fn collect_ids(&mut self, value: &'a Value) {
        match value {
            Value::Array(items) => {
                for item in items {
                    self.collect_ids(item);
                }
            }
            Value::Object(members) => {
                if let Some(id) = value["@id"].as_str()
                    && members.len() > 1
                {
                    self.by_id.insert(id, value);
                }
                for member in members.values() {
                    self.collect_ids(member);
                }
            }
            _ => {}
        }
    }

    /// What `value` stands for: the content of a wrapper, the target of a reference, or itself.
    fn resolve(&self, value: &'a Value) -> &'a Value {
        if let Some(content) = ["@list", "@set", "@value"].iter().find_map(|key| value.get(key)) {
            return content;
        }
        if value.as_object().is_some_and(|members| members.len() == 1)
            && let Some(id) = value["@id"].as_str()
            && let Some(&target) = self.by_id.get(id)
        {
            return target;
        }
        value
    }

    /// Adds `value` to `parent` as an element. An array gives one element for each item, as XML
    /// would.
    fn add(&mut self, parent: &mut TreeNode, name: &str, value: &'a Value, depth: usize) {
        if self.room == 0 || depth > MAX_JSON_DEPTH {
            return;
        }
        self.room -= 1;
        let mut node = TreeNode::named(name);
        match self.resolve(value) {
            Value::Array(items) => {
                for item in items.iter().take(self.room) {
                    self.add(parent, name, item, depth);
                }
                return;
            }
            Value::Object(members) => {
                self.room = self.room.saturating_sub(members.len());
                let is_content =
                    |key: &str| !key.starts_with('@') || matches!(key, "@type" | "@graph");
                // The family name goes last, so that the text of a person without a `name` is the
                // given name and then the family name.
                let (late, early): (Vec<_>, Vec<_>) = members
                    .iter()
                    .filter(|(key, _)| is_content(key))
                    .partition(|(key, _)| local(key) == "familyName");
                for (key, member) in early.into_iter().chain(late) {
                    let name = if key == "type" { "@type" } else { local(key) };
                    self.add(&mut node, name, member, depth + 1);
                }
            }
            Value::String(text) if name == "@type" => node.code = Some(local(text).to_owned()),
            Value::String(text) => {
                // A long text uses up room too, or references could repeat it without end.
                self.room = self.room.saturating_sub(text.len() / 64);
                node.push_text(text);
            }
            Value::Null => return,
            other => node.push_text(&other.to_string()),
        }
        parent.parts.push(Part::Child(node.into()));
    }
}
