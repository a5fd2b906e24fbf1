//! `d1cn formats` adds to the cluster's list of object formats.

use std::path::PathBuf;

use anyhow::Context;
use hyper::Method;

use super::output::Output;
use super::remote::Remote;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Load an objectFormatList; its entries are added, or replace those of the same identifier
    Import {
        /// The list, in XML
        file: PathBuf,
    },
}

pub async fn run(
    Command::Import { file }: Command,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    let list =
        tokio::fs::read(&file).await.with_context(|| format!("cannot read {}", file.display()))?;
    let outcome = remote.call(Method::POST, "/api/formats", &[], list).await;
    out.outcome(&outcome.with_context(|| format!("{} was not loaded", file.display()))?);
    Ok(())
}
