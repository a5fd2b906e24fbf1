//! `d1cn cluster`.

use std::time::{Duration, Instant};

use super::output::{Output, eprint, line, or_dash, row, table};
use super::remote::Remote;
use crate::model::hosts::HostAddress;
use crate::model::reports::cluster::{ClusterReport, Role};
use crate::types::HostName;

/// After this the change is left to finish by itself, as a large snapshot may need.
const WATCH_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each host's role and lag
    Status,
    /// Add a host; it votes once it has caught up
    #[command(after_help = "Example: d1cn cluster add cn4 cn4.example.org:8445")]
    Add {
        /// NAME, or NAME=ADDRESS
        host: String,
        /// Where the other hosts reach it
        address: Option<HostAddress>,
    },
    /// Take a host out of the cluster
    Remove {
        /// As `d1cn cluster status` lists it
        host: HostName,
    },
}

pub async fn run(command: Command, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let (host, action, address) = match command {
        Command::Status => {
            return remote
                .get("/api/cluster", &[])
                .await
                .map(|report| out.report(&report, |it| print(it, out)));
        }
        Command::Remove { host } => (host, "remove", None),
        Command::Add { host, address } => match host.split_once('=') {
            Some((name, address)) => (name.parse()?, "add", Some(address.parse()?)),
            None => (host.parse()?, "add", address),
        },
    };
    let query =
        [("host", Some(host.as_str())), ("address", address.as_ref().map(HostAddress::as_str))];
    let mut outcome = remote.act(&format!("/api/cluster/{action}"), &query).await?;
    let began = Instant::now();
    while began.elapsed() < WATCH_TIMEOUT {
        let report: ClusterReport = remote.get("/api/cluster", &[]).await?;
        let member = report.hosts.iter().find(|it| it.host == host);
        let is_cut_off = report.seen_from == host && began.elapsed() > WATCH_TIMEOUT / 6;
        match (action, member.map(|it| (it.role, it.reachable))) {
            ("add", Some((Role::Leader | Role::Follower, true))) => {
                outcome.message = format!("{host} is a voting member")
            }
            ("add", Some((_, false))) if began.elapsed() > WATCH_TIMEOUT / 10 => {}
            ("remove", None) => {
                outcome.message = format!("{host} has left the cluster; stop it now")
            }
            ("remove", _) if is_cut_off => eprint(
                "This host hears nothing once it has left: confirm with `d1cn cluster status` on another.",
            ),
            _ => {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        }
        break;
    }
    out.outcome(&outcome);
    Ok(())
}

fn print(report: &ClusterReport, out: &Output) {
    let mut rows = vec![row!["HOST", "ROLE", "LINK", "LAG", "NODES", "ADDRESS"]];
    rows.extend(report.hosts.iter().map(|it| {
        let link = out.good_or_bad(if it.reachable { "up" } else { "down" }, it.reachable);
        row![
            &it.host,
            it.role,
            link,
            or_dash(it.lag),
            it.nodes,
            or_dash(it.address.as_ref()),
            it.unfit.as_deref().or(it.trouble.as_deref()).unwrap_or("")
        ]
    }));
    table(&rows);
    let leaderless = if report.leader.is_none() { " There is no leader." } else { "" };
    line(format_args!(
        "As {} sees it, in term {} at log index {}, with cluster version {}.{leaderless}",
        report.seen_from, report.term, report.applied, report.version
    ));
}
