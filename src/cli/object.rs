//! `d1cn object` explains one object, or has it audited or planned at once.

use super::output::{Cell, Output, bytes, line, or_dash, row, table, table_with_heading, when};
use super::remote::Remote;
use crate::model::record::Safety;
use crate::model::reports::objects::{Explanation, ObjectReport};
use crate::types::Pid;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say why an object stands as it does, and what happens next
    Explain {
        /// A pid or a series identifier
        pid: Pid,
    },
    /// Download and hash every copy now
    Audit {
        /// The object
        pid: Pid,
    },
    /// Plan its copies now
    Replicate {
        /// The object
        pid: Pid,
    },
}

pub async fn run(command: Command, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    match command {
        Command::Explain { pid } => {
            let report = remote.get("/api/object", &[("pid", Some(pid.as_str()))]).await?;
            out.report(&report, |report| explain(report, out));
        }
        Command::Audit { pid } => {
            out.outcome(&remote.act("/api/object/audit", &[("pid", Some(pid.as_str()))]).await?)
        }
        Command::Replicate { pid } => {
            out.outcome(&remote.act("/api/object/replicate", &[("pid", Some(pid.as_str()))]).await?)
        }
    }
    Ok(())
}

fn explain(ObjectReport { explanation, history }: &ObjectReport, out: &Output) {
    print_summary(explanation, out);

    let copies = explanation.copies.iter().map(|copy| {
        let last_success = when(copy.last_success);
        let last_attempt = when(copy.last_attempt);
        row![&copy.node, copy.role, copy.status, last_success, last_attempt, &copy.detail]
    });
    print_section(
        row!["COPY ON", "ROLE", "STATUS", "LAST SUCCESS", "LAST ATTEMPT", "DETAIL"],
        copies,
    );

    let other_nodes = explanation.other_nodes.iter().map(|other| row![&other.node, &other.reason]);
    print_section(row!["OTHER NODE", "WHY IT HAS NO COPY"], other_nodes);

    let steps = explanation
        .next
        .iter()
        .map(|step| row![or_dash(step.at.map(|at| when(Some(at)))), &step.what]);
    print_section(row!["WHEN", "WHAT HAPPENS NEXT"], steps);

    let events = history
        .iter()
        .map(|event| row![event.time, event.event, or_dash(event.node.as_ref()), &event.detail]);
    print_section(row!["HISTORY", "EVENT", "NODE", "DETAIL"], events);
}

fn print_summary(object: &Explanation, out: &Output) {
    let standing = match object.safety {
        _ if object.deleted => "deleted",
        Safety::Safe => "safe",
        Safety::Short => "short of copies",
        Safety::OneCopy => "down to one copy",
        Safety::Lost => "without a known good copy",
    };
    let access = if object.public { "public" } else { "private" };
    let authority = or_dash(object.authority.as_ref());
    let need = &object.need;
    table(&[row![&object.pid, out.good_or_bad(standing, object.safety == Safety::Safe)]]);
    line(format_args!("{}, {}, {}", object.format, bytes(object.size), object.checksum));
    line(format_args!("{access}, owned by {}, from {authority}", object.rights_holder));
    line(format_args!("Replicas wanted: {}, because {}.", need.wanted, object.why));
    line(format_args!("Verified: {}. Under way: {}.", need.verified, need.under_way));
    for note in &object.notes {
        line(note);
    }
}

/// Prints a blank line and a table, unless the table has no rows.
fn print_section(heading: Vec<Cell>, rows: impl ExactSizeIterator<Item = Vec<Cell>>) {
    if rows.len() > 0 {
        line("");
        table_with_heading(heading, rows);
    }
}
