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

pub async fn run(config: Config, options: &Options) -> anyhow::Result<()> {
    let logs = logging::start(&config.log)?;
    // Certificates reload by themselves, so a habitual SIGHUP must only not kill us.
    let _hangups = signal(SignalKind::hangup())?;
    match host::run(config, stop_signal(options)?).await? {
        Ending::Asked => Ok(()),
        Ending::RoomAgain => {
            drop(logs);
            Err(std::process::Command::new(std::env::current_exe()?)
                .args(std::env::args_os().skip(1))
                .exec()
                .into())
        }
    }
}
