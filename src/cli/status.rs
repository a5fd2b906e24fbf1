//! `d1cn status`.

use super::index;
use super::output::{ExitStatus, Output, joined, or_dash, row, table};
use super::remote::Remote;
use crate::model::reports::status::Status;

pub async fn run(remote: &Remote, out: &Output) -> anyhow::Result<ExitStatus> {
    let status: Status = remote.get("/api/status", &[]).await?;
    out.report(&status, |status| print(status, out));
    Ok(if status.at_risk || !status.writable { ExitStatus::BadNews } else { ExitStatus::Success })
}

fn print(status: &Status, out: &Output) {
    let Status { objects, nodes, audit, .. } = status;
    let verdict = match status {
        Status { unfit: Some(cause), .. } => {
            out.good_or_bad(format_args!("this host cannot do its work: {cause}"), false)
        }
        Status { current: false, .. } => {
            out.good_or_bad("this host cannot reach a majority; its figures may be old", false)
        }
        Status { at_risk: true, .. } => {
            out.good_or_bad("data is at risk: see `d1cn problems`", false)
        }
        Status { writable: false, .. } => {
            out.good_or_bad("the disk is nearly full, so writes are refused", false)
        }
        _ if objects.safe < objects.total => "some objects lack copies".into(),
        _ => out.good_or_bad("every object has the copies that it should", true),
    };
    let backlog = status
        .backlog
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(lane, count)| format!("{count} {lane}"));
    let mut rows = vec![
        row![&status.node, verdict],
        row!["host", format!("{}; the leader is {}", status.host, or_dash(status.leader.as_ref()))],
        row![
            "objects",
            format!(
                "{}: {} safe, {} short of copies, {} down to one copy, {} without a good copy",
                objects.total, objects.safe, objects.short, objects.one_copy, objects.lost
            ),
        ],
        row![
            "nodes",
            format!(
                "{} approved, {} down, {} awaiting approval",
                nodes.approved, nodes.down, nodes.awaiting_approval
            )
        ],
        row![
            "audit",
            format!(
                "{} copies, {} not yet verified, {} overdue",
                audit.copies, audit.never_verified, audit.overdue
            )
        ],
        row![
            "index",
            format!("{}, {} changes behind", index::state(&status.index), status.index.lag)
        ],
        row!["work", joined(backlog)],
        row![
            "problems",
            joined(status.problems.iter().map(|(cause, count)| format!("{count} {cause}")))
        ],
    ];
    rows.extend((!status.paused.is_empty()).then(|| row!["paused", joined(&status.paused)]));
    table(&rows);
}
