//! Selects elements of a tree by a path. A path is steps joined by `/`, and uses local names.
//!
//! | Notation | Selects |
//! | --- | --- |
//! | `a`, `@a`, `*`, `.` | the children named `a`; the attribute `a`; all children; the element itself |
//! | `**` | the element and all below it |
//! | `a\|b` | both |
//! | `a,b` | `a`, or `b` where there is no `a` with text |
//! | `a[b]`, `a[!b]` | those `a` that have a `b` with text; those that have none |
//! | `a[b=x\|y]` | those `a` whose `b` says `x` or `y`, in any case, as its text or its ISO code |
//! | `^` | the first with text, of all that the path has selected so far |
//! | `/a` | `a` from the top of the document, wherever the path began |
//! | `a/b + c/d` | what the first path selects, and then what the second does |

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use super::tree::TreeNode;

/// The sum of the sizes of the elements that references are followed to. Each is read anew for
/// every reference, so a small document could otherwise take hours.
const MAX_REFERENCED_BYTES: usize = 64 << 20;

/// One document, ready for paths to be followed in it.
pub struct Paths<'a> {
    document: &'a TreeNode,
    /// The elements that EML's `references` can stand for.
    by_id: HashMap<&'a str, &'a TreeNode>,
    referenced_bytes: Cell<usize>,
}

impl<'a> Paths<'a> {
    pub fn new(document: &'a TreeNode) -> Self {
        Self { document, by_id: HashMap::new(), referenced_bytes: Cell::new(0) }
    }

    /// From now on, an element with a child `references` stands for the element that has that `id`.
    pub fn follow_references(&mut self) {
        for node in self.document.with_descendants() {
            if let Some(id) = node.attribute("@id") {
                self.by_id.entry(id).or_insert(node);
            }
        }
    }

    /// Whether references are no longer followed, because they have stood for too much.
    pub fn has_given_up_references(&self) -> bool {
        self.referenced_bytes.get() > MAX_REFERENCED_BYTES
    }

    /// The elements that `path` leads to from those in `start`.
    pub fn select(&self, start: &[&'a TreeNode], path: &str) -> Vec<&'a TreeNode> {
        let mut selected = Vec::new();
        for path in path.split(" + ") {
            match path.strip_prefix('/') {
                Some(from_top) => selected.extend(self.walk(vec![self.document], from_top)),
                None => selected.extend(self.walk(start.to_vec(), path)),
            }
        }
        selected
    }

    fn walk(&self, mut nodes: Vec<&'a TreeNode>, path: &str) -> Vec<&'a TreeNode> {
        for step in path.split('/') {
            if step == "^" {
                nodes = Vec::from_iter(nodes.into_iter().find(|node| node.has_text()));
                continue;
            }
            // Nested matches of `**`, and references, would otherwise multiply what is below them.
            let may_repeat = if step == "**" { nodes.len() > 1 } else { !self.by_id.is_empty() };
            let mut seen = HashSet::new();
            nodes = nodes
                .into_iter()
                .flat_map(|node| self.follow(node, step))
                .filter(|node| !may_repeat || seen.insert(std::ptr::from_ref(*node)))
                .collect();
        }
        nodes
    }

    /// The elements that one step selects from `node`.
    fn follow(&self, node: &'a TreeNode, step: &str) -> Vec<&'a TreeNode> {
        let (choices, conditions) = step.split_once('[').unwrap_or((step, ""));
        let mut found = if choices.contains(',') {
            let mut candidates = choices.split(',').map(|names| self.named(node, names));
            candidates.find(|nodes| nodes.iter().any(|it| it.has_text())).unwrap_or_default()
        } else {
            self.named(node, choices)
        };
        for condition in conditions.split(['[', ']']).filter(|it| !it.is_empty()) {
            found.retain(|node| meets(node, condition));
        }
        found
    }

    fn named(&self, node: &'a TreeNode, names: &str) -> Vec<&'a TreeNode> {
        match names {
            "." => vec![node],
            "**" => node.with_descendants(),
            _ => children_named(node, names).map(|child| self.referenced_by(child)).collect(),
        }
    }

    fn referenced_by(&self, node: &'a TreeNode) -> &'a TreeNode {
        // In EML's schema, `references` takes the place of all other content, so it comes first.
        let reference = node.children().next().filter(|child| child.name == "references");
        match reference.and_then(|it| self.by_id.get(it.own_text())) {
            Some(target) if !self.has_given_up_references() => {
                self.referenced_bytes.update(|bytes| bytes + target.size());
                target
            }
            _ => node,
        }
    }
}

/// The children or the attributes that have one of `names`, which are written `a|b`.
fn children_named<'a>(node: &'a TreeNode, names: &str) -> impl Iterator<Item = &'a TreeNode> {
    let is_named = move |child: &&TreeNode| match names {
        "*" => !child.name.starts_with('@'),
        // Most children differ, and this rules them out fastest.
        _ if !names.contains(child.name.as_str()) => false,
        _ => names.split('|').any(|name| name == child.name),
    };
    node.attributes.iter().chain(node.children()).filter(is_named)
}

fn meets(node: &TreeNode, condition: &str) -> bool {
    if let Some(opposite) = condition.strip_prefix('!') {
        return !meets(node, opposite);
    }
    match condition.split_once('=') {
        Some((names, words)) => children_named(node, names).any(|child| says_any(child, words)),
        None => children_named(node, condition).any(TreeNode::has_text),
    }
}

/// Whether `top` or an element below it says one of `words`, which are written `x|y`.
fn says_any(top: &TreeNode, words: &str) -> bool {
    let is_one_of_them = |text: &str| words.split('|').any(|word| word.eq_ignore_ascii_case(text));
    top.with_descendants().iter().any(|node| {
        is_one_of_them(node.own_text())
            || node.attribute("@codeListValue").is_some_and(is_one_of_them)
    })
}
