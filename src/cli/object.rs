//! `d1cn object`.

use super::output::{Output, bytes, line, or_dash, row, table, when};
use super::remote::Remote;
use crate::model::record::Safety;
use crate::model::reports::objects::ObjectReport;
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
        Command::Explain { pid } => out
            .report(&remote.get("/api/object", &[("pid", Some(pid.as_str()))]).await?, |it| {
                explain(it, out)
            }),
        Command::Audit { pid } => {
            out.outcome(&remote.act("/api/object/audit", &[("pid", Some(pid.as_str()))]).await?)
        }
        Command::Replicate { pid } => {
            out.outcome(&remote.act("/api/object/replicate", &[("pid", Some(pid.as_str()))]).await?)
        }
    }
    Ok(())
}

fn explain(ObjectReport { explanation: it, history }: &ObjectReport, out: &Output) {
    let standing = match it.safety {
        _ if it.deleted => "deleted",
        Safety::Safe => "safe",
        Safety::Short => "short of copies",
        Safety::OneCopy => "down to one copy",
        Safety::Lost => "without a known good copy",
    };
    let access = if it.public { "public" } else { "private" };
    table(&[row![&it.pid, out.good_or_bad(standing, it.safety == Safety::Safe)]]);
    line(format_args!("{}, {}, {}", it.format, bytes(it.size), it.checksum));
    line(format_args!(
        "{access}, owned by {}, from {}",
        it.rights_holder,
        or_dash(it.authority.as_ref())
    ));
    line(format_args!("Replicas wanted: {}, because {}.", it.need.wanted, it.why));
    line(format_args!("Verified: {}. Under way: {}.", it.need.verified, it.need.under_way));
    it.notes.iter().for_each(line);

    let copies = it.copies.iter().map(|it| {
        row![&it.node, it.role, it.status, when(it.last_success), when(it.last_attempt), &it.detail]
    });
    let sections = [
        (
            row!["COPY ON", "ROLE", "STATUS", "LAST SUCCESS", "LAST ATTEMPT", "DETAIL"],
            copies.collect::<Vec<_>>(),
        ),
        (
            row!["OTHER NODE", "WHY IT HAS NO COPY"],
            it.other_nodes.iter().map(|it| row![&it.node, &it.reason]).collect(),
        ),
        (
            row!["WHEN", "WHAT HAPPENS NEXT"],
            it.next
                .iter()
                .map(|it| row![or_dash(it.at.map(|at| when(Some(at)))), &it.what])
                .collect(),
        ),
        (
            row!["HISTORY", "EVENT", "NODE", "DETAIL"],
            history
                .iter()
                .map(|it| row![it.time, it.event, or_dash(it.node.as_ref()), &it.detail])
                .collect(),
        ),
    ];
    for (heading, rows) in sections.into_iter().filter(|(_, rows)| !rows.is_empty()) {
        line("");
        table(&[heading].into_iter().chain(rows).collect::<Vec<_>>());
    }
}
