//! `d1cn check` verifies the store of a running host, the data folder of a stopped one, or a
//! backup.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;

use super::backup::reading;
use super::offline;
use super::output::{ExitStatus, Output, row, table};
use super::remote::Remote;
use crate::config::Config;
use crate::model::reports::cluster::CheckReport;
use crate::store::{DataFolder, Store, StoreError, dump};

/// The cache of the temporary store into which a backup is loaded.
const CACHE_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub struct Options {
    /// Verify the data folder of a stopped host, with what only its log holds
    #[arg(long)]
    offline: bool,
    /// Prove that a backup restores, by loading it under TMPDIR; needs no host and calls nobody
    #[arg(long, value_name = "FILE", conflicts_with = "offline")]
    backup: Option<PathBuf>,
}

pub async fn run(options: &Options, config: &Path, out: &Output) -> anyhow::Result<ExitStatus> {
    let report = match &options.backup {
        Some(file) => of_backup(file)?,
        None if options.offline => of_stopped_host(&Config::load(config)?)?,
        None => {
            Remote::new(&Config::load(config)?)?.with_long_timeout().get("/api/check", &[]).await?
        }
    };
    out.report(&report, |report| print(report, out));
    Ok(if report.faults.is_empty() { ExitStatus::Success } else { ExitStatus::BadNews })
}

fn print(report: &CheckReport, out: &Output) {
    let mut rows = Vec::new();
    // A check that was ended by damage has no digest and no counts.
    if !report.digest.is_empty() {
        rows.extend([
            row!["index", report.index],
            row!["digest", &report.digest],
            row!["records", report.records],
            row!["documents", report.documents],
        ]);
    }
    for fault in &report.faults {
        rows.push(row![out.bad("fault"), fault]);
    }
    if report.faults.is_empty() {
        rows.push(row!["faults", out.good("none")]);
    }
    table(&rows);
}

/// The report of a check that could not begin because of damage.
fn only_fault(fault: impl ToString) -> CheckReport {
    CheckReport { faults: vec![fault.to_string()], ..CheckReport::default() }
}

fn of_stopped_host(config: &Config) -> anyhow::Result<CheckReport> {
    let host = match offline::open(config) {
        Err(damage @ StoreError::Damaged(_)) => return Ok(only_fault(damage)),
        opened => opened?,
    };
    let mut report = host.store.check()?;
    if let Some(shortfall) = offline::shortfall(&host) {
        report.faults.push(shortfall);
    }
    Ok(report)
}

/// Loads the backup into a temporary store, and checks that. A disk error is no fault of the
/// backup.
fn of_backup(file: &Path) -> anyhow::Result<CheckReport> {
    let source = reading(file, "loading")?;
    let scratch = tempfile::TempDir::new().context("cannot make a folder in TMPDIR")?;
    let folder = Arc::new(DataFolder::open(&scratch.path().join("data"))?);
    match dump::load(source, &folder.state_file()) {
        Ok(()) => {}
        Err(cause @ StoreError::Disk(_)) => {
            let place = scratch.path().display();
            return Err(cause)
                .context(format!("cannot load it in {place}: set TMPDIR to a roomier place"));
        }
        Err(fault) => return Ok(only_fault(fault)),
    }
    Ok(Store::open(folder, CACHE_BYTES)?.snapshot().view().check()?)
}
