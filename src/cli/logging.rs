//! Logs to standard error, through a bounded queue, so that a slow reader stalls nothing.

use std::io::IsTerminal;

use anyhow::Context;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::config::{LogConfig, LogFormat};

/// The last lines are written when the guard is dropped.
pub fn start(config: &LogConfig) -> anyhow::Result<WorkerGuard> {
    let level: tracing::level_filters::LevelFilter = config.level.parse().context("log.level")?;
    // The libraries' own logs are about their insides, and ractor_cluster's print whole messages.
    let own = format!("off,d1cn={level},access={}", if config.access { "debug" } else { "off" });
    let filter =
        EnvFilter::try_new(std::env::var("RUST_LOG").unwrap_or(own)).context("RUST_LOG")?;
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(16_384).finish(std::io::stderr());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
    match config.format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        LogFormat::Text => {
            logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init()
        }
    }
    Ok(guard)
}
