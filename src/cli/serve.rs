//! `d1cn serve`.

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

/// Cancelled by SIGTERM or Ctrl-C.
pub fn stop_signal(options: &Options) -> anyhow::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move { signals.recv().await.map(|()| stop.cancel()) });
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
    // Certificates reload by themselves, so a habitual SIGHUP must only not kill us.
    let _hangups = signal(SignalKind::hangup())?;
    // Asked now, since the answer names a deleted file once an upgrade has replaced the binary.
    let program = std::env::current_exe();
    let stop = stop_signal(&options.process)?;
    match host::run(config, stop.clone()).await? {
        Ending::Restart if !stop.is_cancelled() => {
            drop(logs);
            Err(std::process::Command::new(program?)
                .args(std::env::args_os().skip(1))
                .exec()
                .into())
        }
        Ending::Restart | Ending::Asked => Ok(()),
    }
}
