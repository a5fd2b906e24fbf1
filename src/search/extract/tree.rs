//! XML and JSON-LD as one bounded tree of named nodes, so that one kind of path serves both.

use std::collections::HashMap;
use std::io::{BufRead, Read};

use quick_xml::events::{BytesStart, Event};
use serde_json::Value;

use super::utf8::{Chunks, Utf8Reader};
use crate::types::xml::resolve_reference;

const MAX_DEPTH: usize = 100;
/// What we index stands near the top, so the rest of a larger document is passed over.
const MAX_NODES: usize = 200_000;
const MAX_BYTES: u64 = 8 << 20;
/// Text flows on through these.
const INLINE: [&str; 4] = ["emphasis", "subscript", "superscript", "ulink"];

#[derive(Debug, Default)]
pub struct TreeNode {
    pub name: String,
    /// ISO's `codeListValue`, or a JSON-LD type: a value that is no prose.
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
        self.parts
            .iter()
            .filter_map(|part| if let Part::Child(node) = part { Some(&**node) } else { None })
    }

    /// In the document's order.
    pub fn with_descendants(&self) -> Vec<&Self> {
        let (mut all, mut pending) = (Vec::new(), vec![self]);
        while let Some(node) = pending.pop() {
            all.push(node);
            pending.extend(node.children().rev());
        }
        all
    }

    pub fn says(&self, word: &str) -> bool {
        self.code.as_deref() == Some(word)
            || self.parts.iter().any(|part| matches!(part, Part::Text(text) if text.trim() == word))
    }

    /// All text in it, up to about `limit` bytes, with white space made single spaces.
    pub fn text(&self, skipped: &[&str], limit: usize) -> String {
        let mut text = String::new();
        self.gather(skipped, limit, &mut text);
        text.trim_end().to_owned()
    }

    fn gather(&self, skipped: &[&str], limit: usize, into: &mut String) {
        let push = |into: &mut String, c: char| match c.is_whitespace() {
            true if into.is_empty() || into.ends_with(' ') => {}
            true => into.push(' '),
            false => into.push(c),
        };
        for part in &self.parts {
            match part {
                _ if into.len() >= limit => return,
                Part::Text(text) => text.chars().for_each(|c| {
                    if into.len() < limit {
                        push(into, c)
                    }
                }),
                Part::Child(node) if skipped.contains(&node.name.as_str()) => {}
                Part::Child(node) if INLINE.contains(&node.name.as_str()) => {
                    node.gather(skipped, limit, into)
                }
                Part::Child(node) => {
                    push(into, ' ');
                    node.gather(skipped, limit, into);
                    push(into, ' ');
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

/// A node without a name, whose child is the document's root.
pub fn read(chunks: Chunks<'_>) -> Result<TreeNode, String> {
    let mut source = Utf8Reader::new(chunks)?.take(MAX_BYTES);
    let head = source.fill_buf().map_err(|cause| cause.to_string())?;
    if !matches!(head.trim_ascii_start().first(), Some(b'{' | b'[')) {
        return read_xml(source).map_err(|cause| format!("not readable as XML: {cause}"));
    }
    let json: Value = serde_json::from_reader(source)
        .map_err(|cause| format!("not readable as JSON: {cause}"))?;
    let (mut graph, mut top) =
        (Graph { by_id: HashMap::new(), room: MAX_NODES }, TreeNode::default());
    graph.learn(&json);
    graph.add(&mut top, "json", &json, 0);
    Ok(top)
}

fn read_xml(source: std::io::Take<Utf8Reader<'_>>) -> Result<TreeNode, Box<dyn std::error::Error>> {
    let (mut reader, mut buffer, mut open, mut nodes) =
        (quick_xml::Reader::from_reader(source), Vec::new(), vec![TreeNode::default()], 0);
    reader.config_mut().expand_empty_elements = true;
    let close = |open: &mut Vec<TreeNode>| {
        let node = open.pop();
        open.last_mut()
            .into_iter()
            .zip(node)
            .for_each(|(parent, node)| parent.parts.push(Part::Child(node.into())));
    };
    while nodes < MAX_NODES {
        buffer.clear();
        let event = reader.read_event_into(&mut buffer);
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
    Ok(open.pop().filter(|_| nodes > 0).ok_or("it has no element")?)
}

fn element(start: &BytesStart<'_>) -> TreeNode {
    let code =
        start.try_get_attribute("codeListValue").ok().flatten().map(|it| it.value.into_owned());
    TreeNode { code, ..TreeNode::named(start.local_name().into_inner()) }
}

/// JSON-LD's compact form is read without its context, which would have to be fetched.
struct Graph<'a> {
    by_id: HashMap<&'a str, &'a Value>,
    room: usize,
}

/// `name` for `schema:name` and for `https://schema.org/name`.
fn local(name: &str) -> &str {
    name.rsplit([':', '/', '#']).next().unwrap_or(name)
}

impl<'a> Graph<'a> {
    fn learn(&mut self, value: &'a Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.learn(item)),
            Value::Object(members) => {
                self.by_id.extend(
                    value["@id"].as_str().filter(|_| members.len() > 1).map(|id| (id, value)),
                );
                members.values().for_each(|member| self.learn(member));
            }
            _ => {}
        }
    }

    /// An array repeats its name, as XML would. References are followed a few levels deep.
    fn add(&mut self, parent: &mut TreeNode, name: &str, value: &'a Value, depth: usize) {
        if self.room == 0 || depth > 8 {
            return;
        }
        self.room -= 1;
        let (mut node, wrapped) = (
            TreeNode::named(name),
            ["@list", "@set", "@value"].iter().find_map(|key| value.get(key)),
        );
        let target =
            value["@id"].as_str().filter(|_| value.as_object().is_some_and(|it| it.len() == 1));
        match wrapped.or(target.and_then(|id| self.by_id.get(id).copied())).unwrap_or(value) {
            Value::Array(items) => {
                let items = items.iter().take(self.room);
                return items.for_each(|item| self.add(parent, name, item, depth));
            }
            Value::Object(members) => {
                self.room = self.room.saturating_sub(members.len());
                let is_content =
                    |key: &str| !key.starts_with('@') || matches!(key, "@type" | "@graph");
                // A person without a `name` then reads as given name and family name.
                let (late, early): (Vec<_>, Vec<_>) = members
                    .iter()
                    .filter(|(key, _)| is_content(key))
                    .partition(|(key, _)| local(key) == "familyName");
                early.into_iter().chain(late).for_each(|(key, member)| {
                    self.add(
                        &mut node,
                        if key == "type" { "@type" } else { local(key) },
                        member,
                        depth + 1,
                    )
                });
            }
            Value::String(text) if name == "@type" => node.code = Some(local(text).to_owned()),
            Value::String(text) => {
                // References could otherwise repeat one long text without end.
                self.room = self.room.saturating_sub(text.len() / 64);
                node.push_text(text);
            }
            Value::Null => return,
            other => node.push_text(&other.to_string()),
        }
        parent.parts.push(Part::Child(node.into()));
    }
}
