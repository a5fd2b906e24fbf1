//! `d1cn index` shows how far each host's search index is, and pauses, resumes or rebuilds it.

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

/// The state of one host's index, in a word or two.
pub fn state(status: &IndexStatus) -> &'static str {
    if status.last_error.is_some() {
        "failing"
    } else if status.paused {
        "paused"
    } else if status.rebuilding {
        "rebuilding"
    } else if status.lag > 0 {
        "catching up"
    } else {
        "current"
    }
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
    for status in &report.hosts {
        let error = or_dash(status.last_error.as_ref());
        rows.push(row![
            &status.host,
            state(status),
            status.objects,
            status.lag,
            status.unparsed,
            error
        ]);
    }
    rows.extend(report.unreachable.iter().map(|host| row![host, "unreachable"]));
    table(&rows);
}
