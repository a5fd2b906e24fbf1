//! `d1cn tree`.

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
    out.report(&remote.get::<Trees>("/debug/actors", &query).await?, |trees| {
        let mut rows = vec![row!["ACTOR", "STATUS", "MAILBOX", "HANDLED", "RESTARTS", "STATE"]];
        for host in &trees.hosts {
            rows.push(row![
                &host.host,
                out.good_or_bad(
                    if host.reachable { "reachable" } else { "unreachable" },
                    host.reachable
                )
            ]);
            host.root.iter().for_each(|root| add_rows(root, "", true, &mut rows));
        }
        table(&rows);
    });
    Ok(())
}

fn add_rows(actor: &ActorView, indent: &str, is_last: bool, rows: &mut Vec<Vec<Cell>>) {
    let (branch, below) = if is_last { ("└─ ", "   ") } else { ("├─ ", "│  ") };
    let facts = actor.state.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let state = facts.map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ");
    let name = format!("{indent}{branch}{}", excerpt(&actor.name, 60));
    rows.push(row![
        name,
        actor.status,
        actor.mailbox,
        actor.handled,
        actor.restarts,
        excerpt(&state, 90)
    ]);
    for (position, child) in actor.children.iter().enumerate() {
        let is_last = position + 1 == actor.children.len() && actor.more_children == 0;
        add_rows(child, &format!("{indent}{below}"), is_last, rows);
    }
    rows.extend(
        (actor.more_children > 0)
            .then(|| row![format!("{indent}{below}└─ and {} more", actor.more_children)]),
    );
}
