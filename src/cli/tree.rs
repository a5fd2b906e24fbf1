//! `d1cn tree` draws each host's supervision tree, with every actor's state.

use super::output::{Cell, Output, row, table};
use super::remote::Remote;
use crate::model::reports::actors::{ActorView, Trees};
use crate::types::excerpt;

#[derive(clap::Args)]
pub struct Options {
    /// Show only the pid actors whose name holds this
    #[arg(long)]
    search: Option<String>,
    /// The most pid actors to show
    #[arg(long, default_value_t = 20)]
    pids: usize,
}

pub async fn run(options: &Options, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let query = [("search", options.search.as_deref()), ("pids", Some(&options.pids.to_string()))];
    let trees = remote.get("/debug/actors", &query).await?;
    out.report(&trees, |trees| print(trees, out));
    Ok(())
}

fn print(trees: &Trees, out: &Output) {
    let mut rows = vec![row!["ACTOR", "STATUS", "MAILBOX", "HANDLED", "RESTARTS", "STATE"]];
    for host in &trees.hosts {
        let link = if host.reachable { out.good("reachable") } else { out.bad("unreachable") };
        rows.push(row![&host.host, link]);
        if let Some(root) = &host.root {
            add_rows(root, "", &LAST_BRANCH, &mut rows);
        }
    }
    table(&rows);
}

/// What is drawn before an actor's name, and in the same place on its descendants' rows.
struct Branch {
    own: &'static str,
    below: &'static str,
}

const BRANCH: Branch = Branch { own: "├─ ", below: "│  " };
const LAST_BRANCH: Branch = Branch { own: "└─ ", below: "   " };

/// Adds a row for an actor, and one for each of its descendants.
fn add_rows(actor: &ActorView, indent: &str, branch: &Branch, rows: &mut Vec<Vec<Cell>>) {
    let facts = actor.state.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let state = facts.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ");
    let name = format!("{indent}{}{}", branch.own, excerpt(&actor.name, 60));
    rows.push(row![
        name,
        actor.status,
        actor.mailbox,
        actor.handled,
        actor.restarts,
        excerpt(&state, 90)
    ]);
    let child_indent = format!("{indent}{}", branch.below);
    for (position, child) in actor.children.iter().enumerate() {
        let is_last = position + 1 == actor.children.len() && actor.more_children == 0;
        add_rows(child, &child_indent, if is_last { &LAST_BRANCH } else { &BRANCH }, rows);
    }
    if actor.more_children > 0 {
        rows.push(row![format!("{child_indent}└─ and {} more", actor.more_children)]);
    }
}
