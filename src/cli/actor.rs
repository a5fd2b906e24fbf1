//! `d1cn actor` ends an actor, for its supervisor to restart.

use super::node_id::full_id;
use super::output::Output;
use super::remote::{Remote, flag};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Kill an actor, for its supervisor to restart
    #[command(after_help = "Example: d1cn actor restart member/urn:node:KNB")]
    Restart {
        /// As `d1cn tree` shows it
        name: String,
        /// Where it runs, if more than one host has an actor of that name
        #[arg(long)]
        host: Option<String>,
        /// Make it panic instead
        #[arg(long)]
        panic: bool,
    },
}

pub async fn run(
    Command::Restart { name, host, panic }: Command,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    let name = match name.split_once('/') {
        Some((kind @ ("member" | "harvester"), node)) => format!("{kind}/{}", full_id(node)),
        _ => name,
    };
    let query = [("name", Some(name.as_str())), ("host", host.as_deref()), ("panic", flag(panic))];
    out.outcome(&remote.act("/api/actor/restart", &query).await?);
    Ok(())
}
