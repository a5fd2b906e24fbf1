//! `d1cn status` says whether the data is safe, in words and in its exit code.

use super::index;
use super::output::{Cell, ExitStatus, Output, joined, or_dash, row, table};
use super::remote::Remote;
use crate::model::reports::status::Status;

pub async fn run(remote: &Remote, out: &Output) -> anyhow::Result<ExitStatus> {
    let status: Status = remote.get("/api/status", &[]).await?;
    out.report(&status, |status| print(status, out));
    Ok(if status.at_risk || !status.writable { ExitStatus::BadNews } else { ExitStatus::Success })
}

/// The most serious thing that there is to say.
fn verdict(status: &Status, out: &Output) -> Cell {
    if let Some(cause) = &status.unfit {
        out.bad(format_args!("this host cannot do its work: {cause}"))
    } else if !status.current {
        out.bad("this host cannot reach a majority; its figures may be old")
    } else if status.at_risk {
        out.bad("data is at risk: see `d1cn problems`")
    } else if !status.writable {
        out.bad("the disk is nearly full, so writes are refused")
    } else if status.objects.safe < status.objects.total {
        "some objects lack copies".into()
    } else {
        out.good("every object has the copies that it should")
    }
}

fn print(status: &Status, out: &Output) {
    let Status { objects, nodes, audit, .. } = status;
    let backlog = status
        .backlog
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(lane, count)| format!("{count} {lane}"));
    let mut rows = vec![
        row![&status.node, verdict(status, out)],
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
    if !status.paused.is_empty() {
        rows.push(row!["paused", joined(&status.paused)]);
    }
    table(&rows);
}
