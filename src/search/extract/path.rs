//! Selects elements of a tree by a path. A path is steps joined by `/`, and uses local names.
//!
//! | Step | Selects |
//! | --- | --- |
//! | `a`, `*`, `.` | the children named `a`; all children; the element itself |
//! | `**` | the element and all below it |
//! | `a\|b` | both |
//! | `a,b` | `a`, or `b` where there is no `a` with text |
//! | `a[b=x\|y]` | those `a` whose child `b` says `x` or `y` |

use std::collections::HashSet;

use super::tree::TreeNode;

/// The elements that `path` leads to from `top`, each once.
pub fn select<'a>(top: &'a TreeNode, path: &str) -> Vec<&'a TreeNode> {
    let mut nodes = vec![top];
    for step in path.split('/') {
        // Nested matches of `**` would otherwise multiply what is below them.
        let mut seen = HashSet::new();
        nodes = nodes
            .into_iter()
            .flat_map(|node| follow(node, step))
            .filter(|node| seen.insert(std::ptr::from_ref(*node)))
            .collect();
    }
    nodes
}

/// The elements that one step selects from `node`.
fn follow<'a>(node: &'a TreeNode, step: &str) -> Vec<&'a TreeNode> {
    let (choices, condition) = step.trim_end_matches(']').split_once('[').unwrap_or((step, ""));
    let mut found = if choices.contains(',') {
        let mut candidates = choices.split(',').map(|names| named(node, names));
        candidates.find(|nodes| nodes.iter().any(|it| it.has_text())).unwrap_or_default()
    } else {
        named(node, choices)
    };
    if let Some((name, words)) = condition.split_once('=') {
        found.retain(|node| {
            node.children().any(|child| child.name == name && says_any(child, words))
        });
    }
    found
}

/// The elements that `.`, `**` or names such as `a|b` select from `node`.
fn named<'a>(node: &'a TreeNode, names: &str) -> Vec<&'a TreeNode> {
    match names {
        "." => vec![node],
        "**" => node.with_descendants(),
        _ => node
            .children()
            .filter(|child| names.split('|').any(|name| name == "*" || name == child.name))
            .collect(),
    }
}

/// Whether `top` or an element below it says one of `words`, which are written `x|y`.
fn says_any(top: &TreeNode, words: &str) -> bool {
    top.with_descendants().iter().any(|node| words.split('|').any(|word| node.says(word)))
}
