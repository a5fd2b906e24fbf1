//! Turns JSON-LD into a tree of elements. It is read without its context, which would have to be
//! fetched. `@id` and `@type` become attributes.

use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value};

use super::tree::{MAX_NODES, TreeNode};

/// References may form a circle, so they are followed only this deep.
const MAX_DEPTH: usize = 8;

struct Graph<'a> {
    /// The objects that a reference can point to.
    by_id: HashMap<&'a str, &'a Value>,
    /// The identifiers of the objects that another one names as its part.
    parts: HashSet<&'a str>,
    /// How much of `MAX_NODES` is left.
    room: usize,
}

pub fn to_tree(json: &Value) -> TreeNode {
    let mut graph = Graph { by_id: HashMap::new(), parts: HashSet::new(), room: MAX_NODES };
    let mut top = TreeNode::default();
    graph.collect_ids(json);
    graph.add(&mut top, "graph", json, 0);
    top
}

/// `name` for `schema:name`, for `https://schema.org/name` and for `@name`.
fn local(name: &str) -> &str {
    name.rsplit([':', '/', '#', '@']).next().unwrap_or(name)
}

/// The items of an array, or else the value itself.
fn items_of(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn is_reference(members: &Map<String, Value>) -> bool {
    members.keys().all(|key| key == "@id" || key == "@type")
}

impl<'a> Graph<'a> {
    fn collect_ids(&mut self, value: &'a Value) {
        match value {
            Value::Array(items) => {
                for item in items {
                    self.collect_ids(item);
                }
            }
            Value::Object(members) => {
                if let Some(id) = value["@id"].as_str()
                    && !is_reference(members)
                {
                    self.by_id.insert(id, value);
                }
                for (key, member) in members {
                    if local(key) == "hasPart" {
                        let parts = items_of(member).iter();
                        self.parts
                            .extend(parts.filter_map(|it| it["@id"].as_str().or(it.as_str())));
                    }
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
        if value.as_object().is_some_and(is_reference)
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
        if self.room == 0 || depth > MAX_DEPTH {
            return;
        }
        self.room -= 1;
        let mut node = TreeNode::named(name);
        match self.resolve(value) {
            Value::Array(items) => {
                let mut items = Vec::from_iter(items.iter().take(self.room));
                if name == "graph" {
                    // The first Dataset is the one that is indexed, and it must be no other's part.
                    let is_part = |id| self.parts.contains(id);
                    items.sort_by_key(|item| item["@id"].as_str().is_some_and(is_part));
                }
                for item in items {
                    self.add(parent, name, item, depth);
                }
                return;
            }
            Value::Object(members) => self.add_members(&mut node, members, depth),
            Value::String(text) => {
                self.charge_for(text);
                node.push_text(text);
            }
            Value::Null => return,
            other => node.push_text(&other.to_string()),
        }
        parent.push_child(node);
    }

    fn add_members(&mut self, node: &mut TreeNode, members: &'a Map<String, Value>, depth: usize) {
        self.room = self.room.saturating_sub(members.len());
        for (key, member) in members {
            match key.as_str() {
                "@type" | "type" => {
                    for name in items_of(member).iter().take(self.room).filter_map(Value::as_str) {
                        self.charge_for(name);
                        node.push_attribute("type", local(name));
                    }
                }
                // An identifier that begins with `_:` means nothing outside the document.
                "@id" => {
                    if let Some(id) = member.as_str().filter(|id| !id.starts_with("_:")) {
                        self.charge_for(id);
                        node.push_attribute("id", id);
                    }
                }
                "@graph" | "@reverse" => self.add(node, local(key), member, depth + 1),
                keyword if keyword.starts_with('@') => {}
                _ => {
                    self.room = self.room.saturating_sub(key.len() / 64);
                    self.add(node, local(key), member, depth + 1);
                }
            }
        }
    }

    /// A text uses up room by its length, or references could repeat it without end.
    fn charge_for(&mut self, text: &str) {
        self.room = self.room.saturating_sub(1 + text.len() / 64);
    }
}
