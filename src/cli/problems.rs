//! `d1cn problems` lists what needs a person, a page at a time.

use super::output::{Output, joined, line, or_dash, row, table_with_heading};
use super::remote::Remote;
use crate::model::problem::Cause;
use crate::model::reports::problems::ProblemPage;

#[derive(clap::Args)]
pub struct Options {
    /// Only those of one cause, such as no_good_copy
    #[arg(long)]
    cause: Option<Cause>,
    /// How many to pass over
    #[arg(long, default_value_t = 0)]
    start: usize,
    /// How many to show, up to 1000
    #[arg(long, default_value_t = 100)]
    count: usize,
}

pub async fn run(options: &Options, remote: &Remote, out: &Output) -> anyhow::Result<()> {
    let start = options.start.to_string();
    let count = options.count.to_string();
    let query = [
        ("cause", options.cause.map(Cause::as_str)),
        ("start", Some(&start)),
        ("count", Some(&count)),
    ];
    out.report(&remote.get("/api/problems", &query).await?, print);
    Ok(())
}

fn print(page: &ProblemPage) {
    if page.total == 0 {
        line("No problems.");
        return;
    }
    let rows = page.problems.iter().map(|problem| {
        let node = or_dash(problem.node.as_ref());
        row![problem.cause, node, or_dash(problem.pid.as_ref()), &problem.detail]
    });
    table_with_heading(row!["CAUSE", "NODE", "PID", "DETAIL"], rows);
    let next_start = page.start + page.problems.len();
    if (next_start as u64) < page.total {
        let counts = page.causes.iter().map(|(cause, count)| format!("{count} {cause}"));
        line(format_args!("In all: {}.", joined(counts)));
        line(format_args!("For more, add --start {next_start}."));
    }
}
