//! `d1cn problems`.

use super::output::{Output, joined, line, or_dash, row, table};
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
    let (start, count) = (options.start.to_string(), options.count.to_string());
    let query = [
        ("cause", options.cause.map(Cause::as_str)),
        ("start", Some(&start)),
        ("count", Some(&count)),
    ];
    out.report(&remote.get::<ProblemPage>("/api/problems", &query).await?, |page| {
        if page.total == 0 {
            return line("No problems.");
        }
        let rows = page.problems.iter().map(|it| {
            row![it.cause, or_dash(it.node.as_ref()), or_dash(it.pid.as_ref()), &it.detail]
        });
        table(
            &[row!["CAUSE", "NODE", "PID", "DETAIL"]].into_iter().chain(rows).collect::<Vec<_>>(),
        );
        let shown = page.start + page.problems.len();
        if (shown as u64) < page.total {
            line(format_args!(
                "In all: {}.",
                joined(page.causes.iter().map(|(cause, count)| format!("{count} {cause}")))
            ));
            line(format_args!("For more, add --start {shown}."));
        }
    });
    Ok(())
}
