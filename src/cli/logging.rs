//! Logs go to standard error through a bounded queue. If the reader is slow, lines are dropped and
//! nothing stalls.

use std::io::IsTerminal;

use anyhow::Context;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::config::{LogConfig, LogFormat};

const MAX_QUEUED_LINES: usize = 16_384;

/// Starts logging. The last lines are written when the guard is dropped.
pub fn start(config: &LogConfig) -> anyhow::Result<WorkerGuard> {
    let level: tracing::level_filters::LevelFilter = config.level.parse().context("log.level")?;
    // The libraries' logs are off: they are about internals, and ractor_cluster's print whole
    // messages.
    let access_level = if config.access { "debug" } else { "off" };
    let own = format!("off,d1cn={level},access={access_level}");
    let filter =
        EnvFilter::try_new(std::env::var("RUST_LOG").unwrap_or(own)).context("RUST_LOG")?;
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(MAX_QUEUED_LINES)
        .finish(std::io::stderr());
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer);
    match config.format {
        LogFormat::Json => logs.json().flatten_event(true).init(),
        LogFormat::Text => {
            logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init()
        }
    }
    Ok(guard)
}
