//! `d1cn node` lists and shows Member Nodes, and carries the operator's decisions about them to the
//! host.

use super::drain;
use super::node_id::{ID_HELP, full_id};
use super::output::{Output, bytes, joined, line, or_dash, row, table, when};
use super::remote::{QueryParameters, Remote, flag};
use crate::model::reports::Outcome;
use crate::model::reports::nodes::{Health, NodeReport};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List all nodes, approved or not
    List,
    /// Show one node
    Show {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// Let a node in, or accept its new address or subjects
    Approve {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// Stop calling a node
    Pause {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// End a node's pause; if it has none, its suspicion; if it has neither, its drain
    Resume {
        #[arg(help = ID_HELP, required_unless_present = "all")]
        id: Option<String>,
        /// Every paused node
        #[arg(long, conflicts_with = "id")]
        all: bool,
    },
    /// Forget a node; refused while it holds an only copy
    Remove {
        #[arg(help = ID_HELP)]
        id: String,
        /// Remove it all the same, for a node that is gone for good
        #[arg(long)]
        accept_loss: bool,
    },
    /// Check all of a node's copies now, the invalidated ones too
    Audit {
        #[arg(help = ID_HELP)]
        id: String,
    },
    /// Harvest a node now
    Harvest {
        #[arg(help = ID_HELP)]
        id: String,
        /// Compare its whole listing, both ways
        #[arg(long)]
        full: bool,
    },
    /// Retire a node without losing a copy
    #[command(
        after_help = "Example: d1cn node drain urn:node:OLD --successor urn:node:NEW --dry-run"
    )]
    Drain(drain::Options),
}

pub async fn run(command: Command, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    match command {
        Command::List => {
            let nodes: Vec<NodeReport> = remote.get("/api/nodes", &[]).await?;
            out.report(&nodes, |nodes| list(nodes, out));
            Ok(())
        }
        Command::Show { id } => {
            let node = remote.get("/api/node", &[("id", Some(&full_id(&id)))]).await?;
            out.report(&node, show);
            Ok(())
        }
        Command::Drain(options) => drain::run(&options, remote, out).await,
        Command::Approve { id } => act("approve", &id, &[], remote, out).await,
        Command::Pause { id } => act("pause", &id, &[], remote, out).await,
        Command::Resume { id: Some(id), .. } => act("resume", &id, &[], remote, out).await,
        Command::Resume { id: None, .. } => resume_all(remote, out).await,
        Command::Remove { id, accept_loss } => {
            act("remove", &id, &[("accept_loss", flag(accept_loss))], remote, out).await
        }
        Command::Audit { id } => act("audit", &id, &[], remote, out).await,
        Command::Harvest { id, full } => {
            act("harvest", &id, &[("full", flag(full))], remote, out).await
        }
    }
}

/// Posts an action on one node, and prints the outcome.
async fn act(
    action: &str,
    id: &str,
    flags: QueryParameters<'_>,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    let id = full_id(id);
    let mut query = vec![("id", Some(id.as_str()))];
    query.extend_from_slice(flags);
    out.outcome(&remote.with_long_timeout().act(&format!("/api/node/{action}"), &query).await?);
    Ok(())
}

async fn resume_all(remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let mut nodes: Vec<NodeReport> = remote.get("/api/nodes", &[]).await?;
    nodes.retain(|node| node.health == Health::Paused);
    for node in &nodes {
        remote.act("/api/node/resume", &[("id", Some(node.id.as_str()))]).await?;
    }
    out.outcome(&Outcome { message: format!("resumed {} nodes", nodes.len()) });
    Ok(())
}

fn list(nodes: &[NodeReport], out: &Output) {
    if nodes.is_empty() {
        return line("No node has registered yet.");
    }
    let mut rows =
        vec![row!["NODE", "HEALTH", "ORIGINALS", "REPLICAS", "WORK", "HARVESTED", "HOST", "URL"]];
    rows.extend(nodes.iter().map(|node| {
        let health = out.good_or_bad(node.health, node.health == Health::Up);
        let work: u64 = node.backlog.values().sum();
        row![
            &node.id,
            health,
            node.originals,
            node.replicas,
            work,
            when(node.last_harvest),
            or_dash(node.host.as_ref()),
            &node.base_url
        ]
    }));
    table(&rows);
}

fn show(node: &NodeReport) {
    let limits = node.limits;
    let policy = &node.policy;
    let schedule = if node.synchronize { node.schedule.as_ref() } else { None };
    let space =
        policy.space_allocated.map_or(String::new(), |space| format!(" of {}", bytes(space)));
    let mut rows = vec![
        row!["node", format!("{} ({})", node.id, node.name)],
        row!["health", node.health],
        row!["url", format!("{} ({})", node.base_url, node.version)],
        row!["subjects", joined(&node.subjects)],
        row!["registered", when(Some(node.registered))],
        row!["registered by", or_dash(node.registrant.as_ref())],
        row!["contacts", joined(&node.contacts)],
        row!["zone", or_dash(node.zone.as_ref())],
        row!["called by", or_dash(node.host.as_ref())],
        row![
            "limits",
            format!(
                "{} connections, {} requests a second",
                limits.connections, limits.requests_per_second
            )
        ],
        row!["originals", node.originals],
        row!["replicas", format!("{}, taking {}{space}", node.replicas, bytes(node.replica_bytes))],
        row!["takes copies", if node.replicate { "yes" } else { "no" }],
        row!["  up to", or_dash(policy.max_object_size.map(bytes))],
        row!["  only from", joined(&policy.allowed_nodes)],
        row!["  only formats", joined(&policy.allowed_formats)],
        row!["schedule", or_dash(schedule)],
        row![
            "harvested",
            format!(
                "{}; in full {}; next {}",
                when(node.last_harvest),
                when(node.last_full_harvest),
                when(node.next_harvest)
            )
        ],
        row!["work", joined(node.backlog.iter().map(|(lane, count)| format!("{count} {lane}")))],
    ];
    rows.extend(node.gaps.iter().map(|gap| row!["gap", format!("{}: {}", gap.window, gap.cause)]));
    if let Some(since) = node.draining_since {
        rows.push(row!["drain began", when(Some(since))]);
    }
    if let Some(successor) = &node.successor {
        rows.push(row!["successor", successor]);
    }
    if let Some(proposed) = &node.proposed {
        let change = format!("{} as {}", proposed.base_url, joined(&proposed.subjects));
        rows.push(row!["to approve", change]);
    }
    if let Some(error) = &node.last_error {
        rows.push(row!["last error", error]);
    }
    table(&rows);
}
