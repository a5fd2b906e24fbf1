//! This is the command line. It parses the arguments and hands each command to a file of its own.
//! Most commands call the admin API of a running host, through `remote`.

mod actor;
mod backup;
mod check;
mod cluster;
mod demo;
mod drain;
mod formats;
mod import;
mod index;
mod init;
mod logging;
mod member;
mod node;
mod node_id;
mod object;
mod offline;
mod output;
mod problems;
mod remote;
mod serve;
mod settings;
mod status;
mod tree;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::types::one_line;
use output::{ExitStatus, Output};
use remote::Remote;

const MAX_BLOCKING_THREADS: usize = 64;
/// How long the process waits for blocking work after a command has ended.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(200);

const EXAMPLES: &str = "Examples:
  d1cn demo                          a whole federation on this machine
  d1cn serve                         one host, from ./config.toml
  d1cn node approve urn:node:KNB     let a registered node in
  d1cn object explain doi:10.5063/X  why an object stands as it does";

/// A DataONE Coordinating Node: harvests, replicates, audits and resolves research data.
#[derive(Parser)]
#[command(name = "d1cn", version, after_help = EXAMPLES)]
struct Arguments {
    /// The host's configuration [default: ./config.toml, else /etc/d1cn/config.toml]
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole federation on loopback
    Demo(demo::Options),
    /// Write configuration and certificates, one folder for each host
    Init(init::Options),
    /// Run one host
    Serve(serve::HostOptions),
    /// Run a Member Node that serves a folder
    Member(Box<member::Options>),
    /// Show whether the data is safe; exits with 2 if it is at risk
    Status,
    /// Show the actors of every host
    Tree(tree::Options),
    /// List what needs a person
    Problems(problems::Options),
    /// Look at and steer Member Nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Explain, audit or plan one object
    #[command(subcommand)]
    Object(object::Command),
    /// Look at and steer the search index
    #[command(subcommand)]
    Index(index::Command),
    /// Act on an actor
    #[command(subcommand)]
    Actor(actor::Command),
    /// List the live settings, and where each value comes from
    Settings,
    /// Change a setting on every host, at once
    #[command(after_help = "Example: d1cn set audit.period 30d")]
    Set {
        /// As `d1cn settings` lists it
        key: String,
        /// As in config.toml; quotes are optional
        value: String,
    },
    /// Let a setting follow the configuration files again
    Unset {
        /// As `d1cn settings` lists it
        key: String,
    },
    /// Add to the list of object formats
    #[command(subcommand)]
    Formats(formats::Command),
    /// Look at and change the cluster's hosts
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Write a consistent dump of a running cluster, or of a stopped host
    #[command(after_help = "Example: d1cn backup /backups/d1cn-$(date +%F)")]
    Backup {
        /// Replaced only once the new dump is whole
        file: PathBuf,
        /// Work on a host that cannot reach a majority, whose data may be old
        #[arg(long)]
        allow_stale: bool,
        /// Read the data folder of a stopped host, with what only its log holds
        #[arg(long)]
        offline: bool,
    },
    /// Load a backup into the empty data folder of a stopped host
    #[command(after_help = "Example: d1cn restore /backups/d1cn-2025-01-31 && d1cn serve")]
    Restore {
        /// Written by `d1cn backup`
        file: PathBuf,
    },
    /// Verify a host's store or a backup, and print its digest; exits with 2 on a fault
    Check(check::Options),
    /// Copy the catalogue of a running Coordinating Node
    Import(import::Options),
    /// Print a link that signs in to the console
    Console,
    /// Print a script that completes commands in a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    Manual {
        /// Made if it does not exist
        dir: PathBuf,
    },
}

/// Runs the `d1cn` command with this process's arguments.
pub fn run() -> ExitCode {
    let arguments = Arguments::parse();
    crate::store::silence_redb_panics();
    match run_on_new_runtime(arguments) {
        Ok(ExitStatus::Success) => ExitCode::SUCCESS,
        Ok(ExitStatus::BadNews) => ExitCode::from(2),
        Err(cause) => {
            let lines: Vec<String> = format!("{cause:#}").lines().map(one_line).collect();
            output::eprint(&format!("d1cn: {}", lines.join("\n")));
            ExitCode::FAILURE
        }
    }
}

fn run_on_new_runtime(arguments: Arguments) -> anyhow::Result<ExitStatus> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .build()?;
    let outcome = runtime.block_on(dispatch(arguments));
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    outcome
}

async fn dispatch(Arguments { config, json, command }: Arguments) -> anyhow::Result<ExitStatus> {
    let out = Output::new(json);
    let config = config.unwrap_or_else(Config::usual_file);
    let remote = || Remote::new(&Config::load(&config)?);
    match command {
        Command::Status => return status::run(&remote()?, &out).await,
        Command::Check(options) => return check::run(&options, &config, &out).await,
        Command::Demo(options) => demo::run(options).await?,
        Command::Init(options) => init::run(&options, &out)?,
        Command::Serve(options) => serve::run(Config::load(&config)?, &options).await?,
        Command::Member(options) => member::run(*options, &config).await?,
        Command::Tree(options) => tree::run(&options, &remote()?, &out).await?,
        Command::Problems(options) => problems::run(&options, &remote()?, &out).await?,
        Command::Node(command) => node::run(command, &remote()?, &out).await?,
        Command::Object(command) => object::run(command, &remote()?, &out).await?,
        Command::Index(command) => index::run(command, &remote()?, &out).await?,
        Command::Actor(command) => actor::run(command, &remote()?, &out).await?,
        Command::Settings => settings::list(&remote()?, &out).await?,
        Command::Set { key, value } => settings::set(&key, Some(&value), &remote()?, &out).await?,
        Command::Unset { key } => settings::set(&key, None, &remote()?, &out).await?,
        Command::Formats(command) => formats::run(command, &remote()?, &out).await?,
        Command::Cluster(command) => cluster::run(command, &remote()?, &out).await?,
        Command::Backup { file, offline: true, .. } => {
            backup::write_offline(&file, &Config::load(&config)?, &out)?
        }
        Command::Backup { file, allow_stale, .. } => {
            backup::write(&file, allow_stale, &remote()?, &out).await?
        }
        Command::Restore { file } => backup::restore(&file, &Config::load(&config)?, &out)?,
        Command::Import(options) => import::run(&options, &remote()?, &out).await?,
        Command::Console => {
            let url = remote()?.console_link();
            out.report(&serde_json::json!({ "url": url }), |_| output::line(&url));
        }
        Command::Completions { shell } => print_completions(shell),
        Command::Manual { dir } => {
            write_manual(&dir).with_context(|| format!("cannot write to {}", dir.display()))?
        }
    }
    Ok(ExitStatus::Success)
}

fn print_completions(shell: clap_complete::Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "d1cn", &mut script);
    output::print(&String::from_utf8_lossy(&script));
}

fn write_manual(dir: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(dir)?;
    clap_mangen::generate_to(Arguments::command(), dir)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The visible arguments of a command and its subcommands that have no help text.
    fn unexplained(command: &clap::Command) -> Vec<String> {
        let bare =
            command.get_arguments().filter(|it| it.get_help().is_none() && !it.is_hide_set());
        let own = bare.map(|it| format!("{} {}", command.get_name(), it.get_id()));
        own.chain(command.get_subcommands().flat_map(unexplained)).collect()
    }

    #[test]
    fn the_help_explains_every_argument() {
        assert_eq!(unexplained(&Arguments::command()), [""; 0]);
    }
}
