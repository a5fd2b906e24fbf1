//! `d1cn cluster` shows the cluster's hosts, or adds or removes one and watches the change happen.

use std::time::{Duration, Instant};

use super::output::{Output, eprint, line, or_dash, row, table};
use super::remote::Remote;
use crate::model::hosts::HostAddress;
use crate::model::reports::Outcome;
use crate::model::reports::cluster::{ClusterReport, Role};
use crate::types::HostName;

/// After this long the change is left to finish by itself, as it may with a large snapshot to send.
const WATCH_TIMEOUT: Duration = Duration::from_secs(30);
/// After this long, the command stops waiting for an added host that cannot be reached.
const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(3);
/// After this long, a host that was asked to remove itself is taken to be cut off from the others.
const OWN_REMOVAL_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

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
    match command {
        Command::Status => {
            let report = remote.get("/api/cluster", &[]).await?;
            out.report(&report, |report| print(report, out));
        }
        Command::Remove { host } => out.outcome(&remove(host, remote).await?),
        Command::Add { host, address } => {
            let (host, address) = match host.split_once('=') {
                Some((name, address)) => (name.parse()?, Some(address.parse()?)),
                None => (host.parse()?, address),
            };
            out.outcome(&add(host, address, remote).await?);
        }
    }
    Ok(())
}

/// Adds a host and waits for it to vote. If it does not in time, the first answer stands.
async fn add(
    host: HostName,
    address: Option<HostAddress>,
    remote: &Remote,
) -> anyhow::Result<Outcome> {
    let query =
        [("host", Some(host.as_str())), ("address", address.as_ref().map(HostAddress::as_str))];
    let accepted = remote.act("/api/cluster/add", &query).await?;
    let began = Instant::now();
    while began.elapsed() < WATCH_TIMEOUT {
        let report: ClusterReport = remote.get("/api/cluster", &[]).await?;
        if let Some(member) = report.hosts.iter().find(|member| member.host == host) {
            if member.reachable && matches!(member.role, Role::Leader | Role::Follower) {
                return Ok(Outcome { message: format!("{host} is a voting member") });
            }
            if !member.reachable && began.elapsed() > UNREACHABLE_TIMEOUT {
                break;
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(accepted)
}

/// Removes a host and waits for it to leave. If it does not in time, the first answer stands.
async fn remove(host: HostName, remote: &Remote) -> anyhow::Result<Outcome> {
    let accepted = remote.act("/api/cluster/remove", &[("host", Some(host.as_str()))]).await?;
    let began = Instant::now();
    while began.elapsed() < WATCH_TIMEOUT {
        let report: ClusterReport = remote.get("/api/cluster", &[]).await?;
        if !report.hosts.iter().any(|member| member.host == host) {
            return Ok(Outcome { message: format!("{host} has left the cluster; stop it now") });
        }
        if report.seen_from == host && began.elapsed() > OWN_REMOVAL_TIMEOUT {
            eprint(
                "This host hears nothing once it has left: confirm with `d1cn cluster status` on another.",
            );
            break;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(accepted)
}

fn print(report: &ClusterReport, out: &Output) {
    let mut rows = vec![row!["HOST", "ROLE", "LINK", "LAG", "NODES", "ADDRESS"]];
    for member in &report.hosts {
        let link = if member.reachable { out.good("up") } else { out.bad("down") };
        let address = or_dash(member.address.as_ref());
        let remark = member.unfit.as_deref().or(member.trouble.as_deref()).unwrap_or("");
        rows.push(row![
            &member.host,
            member.role,
            link,
            or_dash(member.lag),
            member.nodes,
            address,
            remark
        ]);
    }
    table(&rows);
    let leaderless = if report.leader.is_none() { " There is no leader." } else { "" };
    line(format_args!(
        "As {} sees it, in term {} at log index {}, with cluster version {}.{leaderless}",
        report.seen_from, report.term, report.applied, report.version
    ));
}
