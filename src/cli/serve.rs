//! `d1cn serve` runs one host until it is told to stop. If the host asks for a restart, the process
//! replaces itself with a new run of the same command.

use std::os::unix::process::CommandExt;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::logging;
use crate::config::Config;
use crate::host::{self, Ending};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Stop when standard input closes, as it does when the parent process dies
    #[arg(long, hide = true)]
    pub stop_with_stdin: bool,
}

#[derive(clap::Args)]
pub struct HostOptions {
    /// After a restore, found the cluster without waiting for the other listed hosts
    #[arg(long)]
    alone: bool,
    #[command(flatten)]
    process: Options,
}

/// A token that is cancelled by SIGTERM or Ctrl-C, or, if asked for, when standard input closes.
pub fn stop_signal(options: &Options) -> anyhow::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let mut signals = signal(kind)?;
        let stop = stop.clone();
        tokio::spawn(async move {
            if signals.recv().await.is_some() {
                stop.cancel();
            }
        });
    }
    if options.stop_with_stdin {
        let stop = stop.clone();
        std::thread::spawn(move || {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            stop.cancel();
        });
    }
    Ok(stop)
}

pub async fn run(mut config: Config, options: &HostOptions) -> anyhow::Result<()> {
    config.cluster.may_found_alone = options.alone;
    let logs = logging::start(&config.log)?;
    // Operators send SIGHUP to have certificates reloaded. Ours reload by themselves, so this
    // handler only keeps the signal from killing the process.
    let _hangups = signal(SignalKind::hangup())?;
    // The path is read at the start: once an upgrade has replaced the binary, it names a deleted
    // file.
    let program = std::env::current_exe();
    let stop = stop_signal(&options.process)?;
    match host::run(config, stop.clone()).await? {
        Ending::Restart if !stop.is_cancelled() => {
            // `exec` runs no destructors, so the last log lines must be written first.
            drop(logs);
            let arguments = std::env::args_os().skip(1);
            // `exec` returns only if it fails.
            let error = std::process::Command::new(program?).args(arguments).exec();
            Err(error.into())
        }
        Ending::Restart | Ending::Asked => Ok(()),
    }
}
