//! `d1cn import`. The host does the work, for as long as this command asks for the next step.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use hyper::Method;
use serde::Serialize;

use super::output::{Output, bytes, eprint, line, progress_bar};
use super::remote::Remote;
use crate::model::reports::import::{Forecast, ImportProgress};
use crate::rules::time::retry::back_off;
use crate::types::{BaseUrl, one_line};

const MAX_FAILURES_IN_A_ROW: u32 = 6;

#[derive(clap::Args)]
#[command(after_help = "Example: d1cn import https://cn.example.org/cn --rate 50")]
pub struct Options {
    /// The other Coordinating Node's base URL
    url: BaseUrl,
    /// Requests a second
    #[arg(long, default_value = "200")]
    rate: NonZeroU32,
    /// Requests at once
    #[arg(long, default_value = "4")]
    connections: NonZeroU32,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    progress: ImportProgress,
    resuming_would: Forecast,
}

pub async fn run(options: &Options, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let remote = remote.with_long_timeout();
    let report = Report {
        progress: take_steps(options, &remote).await?,
        resuming_would: remote.get("/api/import/forecast", &[]).await?,
    };
    out.report(&report, print);
    let failed = report.progress.failed;
    anyhow::ensure!(
        failed == 0,
        "{failed} could not be imported; run this again once the causes are mended"
    );
    Ok(())
}

async fn take_steps(options: &Options, remote: &Remote) -> anyhow::Result<ImportProgress> {
    let (url, rate, connections) =
        (options.url.to_string(), options.rate.to_string(), options.connections.to_string());
    let query = [("url", Some(&*url)), ("rate", Some(&rate)), ("connections", Some(&connections))];
    let (bar, mut failures, mut furthest, mut told) =
        (progress_bar("imported", 0), 0, None, Instant::now());
    loop {
        match remote
            .call::<ImportProgress>(Method::POST, "/api/import/step", &query, Vec::new())
            .await
        {
            Ok(progress) if progress.is_done => {
                bar.finish_and_clear();
                return Ok(progress);
            }
            Ok(progress) => {
                bar.set_length(progress.total);
                bar.set_position(progress.done());
                if bar.is_hidden() && told.elapsed() >= Duration::from_secs(5) {
                    eprint(&format!("{} of {}", progress.done(), progress.total));
                    told = Instant::now();
                }
                // A failed step goes back to the bookmark, so only new ground counts as success.
                if furthest < Some(progress.done()) {
                    (failures, furthest) = (0, Some(progress.done()));
                }
            }
            // One more try even at the start, since a step of an import just killed may still be ending.
            Err(cause) if failures < if furthest.is_some() { MAX_FAILURES_IN_A_ROW } else { 1 } => {
                failures += 1;
                bar.suspend(|| eprint(&one_line(&format!("{cause}; trying again"))));
                tokio::time::sleep(back_off(Duration::from_secs(1), failures)).await;
            }
            Err(cause) if furthest.is_none() => {
                return Err(cause.context("the import could not begin"));
            }
            Err(cause) => {
                return Err(cause.context("the import stopped; run it again to go on from here"));
            }
        }
    }
}

fn print(Report { progress: it, resuming_would: next }: &Report) {
    line(format_args!("Imported {} nodes and {} formats.", it.nodes, it.formats));
    line(format_args!(
        "Records: {} added, {} updated, {} unchanged, {} failed.",
        it.added, it.updated, it.unchanged, it.failed
    ));
    it.failures.iter().for_each(|failure| line(format_args!("  {failure}")));
    if it.resumed {
        line(format_args!(
            "This finished an import begun at {}. Run it again to compare every record anew.",
            it.began
        ));
    }
    if it.newer_here > 0 {
        line(format_args!("Kept {} records that are newer here.", it.newer_here));
    }
    if it.unknown_holders > 0 {
        line(format_args!(
            "Left out {} replica entries for nodes that the source does not list.",
            it.unknown_holders
        ));
    }
    if it.private == 0 && it.done() > 0 {
        line(
            "No private record came. If the source has some, it must trust this host's certificate as a CN's.",
        );
    }
    line(format_args!(
        "{} nodes are paused. `d1cn node resume --all` would set off:",
        next.paused_nodes
    ));
    line("  a comparison of each node's whole listing;");
    line(format_args!(
        "  {} new copies, {}, of which {} for objects without a policy;",
        next.new_copies,
        bytes(next.new_bytes),
        next.by_default_policy
    ));
    line(format_args!(
        "  {} audits, for which the nodes re-read {}.",
        next.audits,
        bytes(next.audit_bytes)
    ));
    if next.unplaceable > 0 {
        line(format_args!("{} objects would stay short of copies.", next.unplaceable));
    }
}
