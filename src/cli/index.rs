//! `d1cn index`.

use super::output::{Output, or_dash, row, table};
use super::remote::Remote;
use super::settings;
use crate::model::reports::index::{IndexReport, IndexStatus};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show how far each host's index is behind
    Status,
    /// Stop indexing on every host, as for a bulk load; searches go on
    Pause,
    /// Index again, from where it stopped
    Resume,
    /// Make this host's index anew; its searches find too little meanwhile
    Rebuild,
}

pub fn state(status: &IndexStatus) -> &'static str {
    let states = [
        (status.last_error.is_some(), "failing"),
        (status.paused, "paused"),
        (status.rebuilding, "rebuilding"),
        (status.lag > 0, "catching up"),
    ];
    states.into_iter().find(|(holds, _)| *holds).map_or("current", |(_, state)| state)
}

pub async fn run(command: Command, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    match command {
        Command::Status => out.report(&remote.get("/api/index", &[]).await?, print),
        Command::Pause => settings::set("index.paused", Some("true"), remote, out).await?,
        Command::Resume => settings::set("index.paused", Some("false"), remote, out).await?,
        Command::Rebuild => out.outcome(&remote.act("/api/index/rebuild", &[]).await?),
    }
    Ok(())
}

fn print(report: &IndexReport) {
    let mut rows = vec![row!["HOST", "STATE", "OBJECTS", "LAG", "UNPARSED", "LAST ERROR"]];
    rows.extend(report.hosts.iter().map(|it| {
        row![&it.host, state(it), it.objects, it.lag, it.unparsed, or_dash(it.last_error.as_ref())]
    }));
    rows.extend(report.unreachable.iter().map(|host| row![host, "unreachable"]));
    table(&rows);
}
