//! Paths through a tree, by local names.
//!
//! | Step | Selects |
//! | --- | --- |
//! | `a`, `*`, `.` | the children named `a`; all children; the element itself |
//! | `**` | the element and all below it |
//! | `a\|b` | both |
//! | `a,b` | `a`, or `b` where there is no `a` with text |
//! | `a[b=x\|y]` | those `a` whose child `b` says `x` or `y` |

use super::tree::TreeNode;

pub fn select<'a>(top: &'a TreeNode, path: &str) -> Vec<&'a TreeNode> {
    let step = |nodes: Vec<&'a TreeNode>, step| {
        // Nested matches of `**` would otherwise multiply what is below them.
        let mut seen = std::collections::HashSet::new();
        nodes
            .into_iter()
            .flat_map(|node| follow(node, step))
            .filter(|node| seen.insert(std::ptr::from_ref(*node)))
            .collect()
    };
    path.split('/').fold(vec![top], step)
}

fn follow<'a>(node: &'a TreeNode, step: &str) -> Vec<&'a TreeNode> {
    let (choices, condition) = step.trim_end_matches(']').split_once('[').unwrap_or((step, ""));
    let named = |names: &str| match names {
        "." => vec![node],
        "**" => node.with_descendants(),
        _ => node
            .children()
            .filter(|child| names.split('|').any(|name| name == "*" || name == child.name))
            .collect(),
    };
    let has_text = |nodes: &Vec<&TreeNode>| {
        !choices.contains(',') || nodes.iter().any(|it| !it.text(&[], 1).is_empty())
    };
    let mut found = choices.split(',').map(named).find(has_text).unwrap_or_default();
    if let Some((name, words)) = condition.split_once('=') {
        let says_one = |child: &TreeNode| {
            child.with_descendants().iter().any(|it| words.split('|').any(|word| it.says(word)))
        };
        found.retain(|node| node.children().any(|child| child.name == name && says_one(child)));
    }
    found
}
