//! `d1cn import` copies another Coordinating Node's catalogue. The host does the work one step at a
//! time, for as long as this command asks for the next step.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use hyper::Method;
use serde::Serialize;

use super::output::{Output, bytes, eprint, line, progress_bar};
use super::remote::Remote;
use crate::model::reports::import::{Forecast, ImportProgress, ImportStep, SubjectProgress};
use crate::rules::time::retry::back_off;
use crate::types::{BaseUrl, one_line};

const MAX_FAILURES_IN_A_ROW: u32 = 6;
/// Even the first step is retried once, since a step of an import that was just killed may still
/// be ending.
const MAX_FAILURES_AT_START: u32 = 1;
/// How often progress is printed when there is no terminal to draw a bar on.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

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
    step: ImportStep,
    resuming_would: Forecast,
}

pub async fn run(options: &Options, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let remote = remote.with_long_timeout();
    let report = Report {
        step: take_steps(options, &remote).await?,
        resuming_would: remote.get("/api/import/forecast", &[]).await?,
    };
    out.report(&report, print);
    let failed = report.step.progress.failed + report.step.subjects.failed;
    anyhow::ensure!(
        failed == 0,
        "{failed} could not be imported; run this again once the causes are mended"
    );
    Ok(())
}

/// Asks for steps until the import is done, and retries a failed step with back-off.
async fn take_steps(options: &Options, remote: &Remote) -> anyhow::Result<ImportStep> {
    let url = options.url.to_string();
    let rate = options.rate.to_string();
    let connections = options.connections.to_string();
    let query = [("url", Some(&*url)), ("rate", Some(&rate)), ("connections", Some(&connections))];
    let bar = progress_bar("imported", 0);
    let mut failures = 0;
    let mut furthest = None;
    let mut printed_at = Instant::now();
    loop {
        let max_failures =
            if furthest.is_some() { MAX_FAILURES_IN_A_ROW } else { MAX_FAILURES_AT_START };
        let step: anyhow::Result<ImportStep> =
            remote.call(Method::POST, "/api/import/step", &query, Vec::new()).await;
        match step {
            Ok(step) if step.progress.is_done => {
                bar.finish_and_clear();
                return Ok(step);
            }
            Ok(ImportStep { progress, .. }) => {
                bar.set_length(progress.total);
                bar.set_position(progress.done());
                if bar.is_hidden() && printed_at.elapsed() >= PROGRESS_INTERVAL {
                    eprint(&format!("{} of {}", progress.done(), progress.total));
                    printed_at = Instant::now();
                }
                // After a failed step the host goes back to its bookmark, so steps can succeed
                // without getting anywhere. Only getting further than before resets the count.
                if furthest < Some(progress.done()) {
                    failures = 0;
                    furthest = Some(progress.done());
                }
            }
            Err(cause) if failures < max_failures => {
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

fn print(report: &Report) {
    print_progress(&report.step.progress);
    print_subjects(&report.step.subjects);
    print_forecast(&report.resuming_would);
}

fn print_progress(progress: &ImportProgress) {
    line(format_args!("Imported {} nodes and {} formats.", progress.nodes, progress.formats));
    line(format_args!(
        "Records: {} added, {} updated, {} unchanged, {} failed.",
        progress.added, progress.updated, progress.unchanged, progress.failed
    ));
    for failure in &progress.failures {
        line(format_args!("  {failure}"));
    }
    if progress.resumed {
        line(format_args!(
            "This finished an import begun at {}. Run it again to compare every record anew.",
            progress.began
        ));
    }
    if progress.newer_here > 0 {
        line(format_args!("Kept {} records that are newer here.", progress.newer_here));
    }
    if progress.unknown_holders > 0 {
        line(format_args!(
            "Left out {} replica entries for nodes that the source does not list.",
            progress.unknown_holders
        ));
    }
    if progress.private == 0 && progress.done() > 0 {
        line(
            "No private record came. If the source has some, it must trust this host's certificate as a CN's.",
        );
    }
}

fn print_subjects(subjects: &SubjectProgress) {
    if !subjects.is_offered {
        return line("The source lists no accounts or groups.");
    }
    line(format_args!(
        "Accounts: {}, of which {} have linked identities. Groups: {}. Of all these, {} are new or changed, and {} more failed.",
        subjects.accounts, subjects.with_links, subjects.groups, subjects.changed, subjects.failed
    ));
    for failure in &subjects.failures {
        line(format_args!("  {failure}"));
    }
    for subject in &subjects.of_nodes {
        line(format_args!(
            "A node lists the subject {subject}, so no group or link gives it to anyone until the node drops it."
        ));
    }
    if subjects.accounts > 0 && subjects.with_email == 0 {
        line(
            "No e-mail address came. The source shows those only to a host that it trusts as a CN.",
        );
    }
}

fn print_forecast(forecast: &Forecast) {
    line(format_args!(
        "{} nodes are paused. `d1cn node resume --all` would set off:",
        forecast.paused_nodes
    ));
    line("  a comparison of each node's whole listing;");
    line(format_args!(
        "  {} new copies, {}, of which {} for objects without a policy;",
        forecast.new_copies,
        bytes(forecast.new_bytes),
        forecast.by_default_policy
    ));
    line(format_args!(
        "  {} audits, for which the nodes re-read {}.",
        forecast.audits,
        bytes(forecast.audit_bytes)
    ));
    if forecast.unplaceable > 0 {
        line(format_args!("{} objects would stay short of copies.", forecast.unplaceable));
    }
}
