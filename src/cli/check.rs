//! `d1cn check`.

use super::output::{Output, row, table};
use super::{News, Remote};
use crate::store::check::Report;

pub async fn run(remote: &Remote, out: &Output) -> anyhow::Result<News> {
    let report: Report = remote.patient().get("/api/check", &[]).await?;
    out.report(&report, |report| {
        let mut rows = vec![
            row!["index", report.index],
            row!["digest", &report.digest],
            row!["records", report.records],
            row!["documents", report.documents],
        ];
        rows.extend(report.faults.iter().map(|fault| row![out.judged("fault", false), fault]));
        rows.extend(report.faults.is_empty().then(|| row!["faults", out.judged("none", true)]));
        table(&rows);
    });
    Ok(if report.faults.is_empty() { News::Good } else { News::Bad })
}
