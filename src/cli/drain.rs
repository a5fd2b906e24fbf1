//! `d1cn node drain` starts a drain and watches it. The drain itself is the cluster's work, and
//! goes on if this command is stopped.

use std::time::{Duration, Instant};

use super::node_id::full_id;
use super::output::{Output, bytes, eprint, line, or_dash, progress_bar, row, table};
use super::remote::{QueryParameters, Remote};
use crate::model::reports::nodes::DrainReport;
use crate::types::counted;

/// How long the host may be away, as in a restart, before we stop watching.
const MAX_HOST_SILENCE: Duration = Duration::from_secs(60);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    /// The node to retire
    id: String,
    /// The node that gets its originals, and the authority over them
    #[arg(long)]
    successor: Option<String>,
    /// Only tell what losing the node would cost
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(options: &Options, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let id = full_id(&options.id);
    let successor = options.successor.as_deref().map(full_id);
    let remote = remote.with_long_timeout();
    let query = [("id", Some(id.as_str())), ("successor", successor.as_deref())];
    let mut report: DrainReport = remote.get("/api/node/survey", &query).await?;
    if !options.dry_run {
        remote.act("/api/node/drain", &query).await?;
        report = watch(&remote, &query, report).await?;
        // The node may have received more objects while the others were copied.
        if report.safe_to_switch_off {
            remote.act("/api/node/harvest", &[("id", Some(id.as_str()))]).await?;
            report = watch(&remote, &query, report).await?;
        }
    }
    out.report(&report, |report| print(report, &id, options.dry_run));
    Ok(())
}

/// Shows the progress until nothing more is harvested or copied, and gives the last report.
async fn watch(
    remote: &Remote,
    query: QueryParameters<'_>,
    mut report: DrainReport,
) -> anyhow::Result<DrainReport> {
    let bar = progress_bar("copied", report.to_copy);
    let mut answered = Instant::now();
    let mut last_printed = None;
    let mut has_told_of_pause = false;
    loop {
        let began = Instant::now();
        match remote.get("/api/node/survey", query).await {
            Ok(latest) => {
                report = latest;
                answered = Instant::now();
                if report.to_copy == 0 && !report.harvesting {
                    bar.finish_and_clear();
                    return Ok(report);
                }
            }
            Err(cause) if answered.elapsed() > MAX_HOST_SILENCE => {
                return Err(cause.context("the drain goes on; run this again to watch it"));
            }
            Err(_) => {}
        }
        if report.replication_paused && report.to_copy > 0 && !has_told_of_pause {
            eprint("Nothing is copied until `d1cn set replication.paused false`.");
            has_told_of_pause = true;
        }
        let length = bar.length().unwrap_or(0).max(report.to_copy);
        bar.set_length(length);
        bar.set_position(length - report.to_copy);
        // Without a terminal there is no bar, so each change is printed as a line.
        if bar.is_hidden() && report.to_copy > 0 && last_printed != Some(report.to_copy) {
            last_printed = Some(report.to_copy);
            eprint(&format!(
                "{}, {}, still to copy",
                counted(report.to_copy, "object"),
                bytes(report.bytes_to_copy)
            ));
        }
        // A survey reads all that the node holds, so waiting four times as long as it took
        // leaves most of the host's time to the copying.
        tokio::time::sleep((began.elapsed() * 4).max(MIN_POLL_INTERVAL)).await;
    }
}

fn print(report: &DrainReport, id: &str, is_dry_run: bool) {
    table(&[
        row!["objects on the node", format!("{}, {}", report.objects, bytes(report.bytes))],
        row!["with no other copy to rely on", report.only_copies],
        row!["still to copy", format!("{}, {}", report.to_copy, bytes(report.bytes_to_copy))],
        row!["that no node can take", report.unplaceable],
        row!["originals not handed over", report.not_handed_over],
        row!["listed, but not harvested", report.unharvested],
        row!["last listed", or_dash(report.last_listed)],
    ]);
    for doubt in &report.harvest_doubts {
        line(format_args!("The node may hold more: {doubt}."));
    }
    if let Some(time) = report.may_hide_objects_until {
        line(format_args!(
            "Warning: it was listed so soon after its approval that it may have hidden private objects. A drain after {time} would find them."
        ));
    }
    for object in &report.left_behind {
        let remark = if object.only_copy { " (the only copy)" } else { "" };
        line(format_args!("{}{remark}", object.pid));
        for reason in &object.reasons {
            line(format_args!("    {reason}"));
        }
    }
    line(verdict(report, id, is_dry_run));
}

/// Whether the node is safe to switch off and, if it is not, the main reason.
fn verdict(report: &DrainReport, id: &str, is_dry_run: bool) -> String {
    match report {
        DrainReport { safe_to_switch_off: true, .. } => format!("{id} is safe to switch off."),
        DrainReport { unplaceable: 0, to_copy: 1.., .. } if is_dry_run => {
            format!("{id} is not safe to switch off until it is drained.")
        }
        DrainReport { only_copies: 0, unharvested: unharvested @ 1.., .. } => format!(
            "{id} is not safe to switch off: {} that it lists could not be harvested.",
            counted(*unharvested, "object")
        ),
        DrainReport { only_copies: 0, unplaceable: 0, awaiting_successor: 0, .. } if is_dry_run => {
            format!("{id} is not safe to switch off until it is drained.")
        }
        DrainReport { only_copies: 0, unplaceable: 0, awaiting_successor: 0, .. } => {
            format!("{id} is not safe to switch off: it may hold objects that are not registered.")
        }
        DrainReport { only_copies: 0, unplaceable: 0, awaiting_successor, .. } => format!(
            "{id} is not safe to switch off: {awaiting_successor} originals go to the successor once it can take them."
        ),
        DrainReport { only_copies: 0, .. } => format!(
            "{id} is not safe to switch off: objects would be short of copies, though none would be lost."
        ),
        _ => format!(
            "{id} is not safe to switch off: it holds the only good copy of {}.",
            counted(report.only_copies, "object")
        ),
    }
}
