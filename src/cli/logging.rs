//! Logs go to standard error through a bounded queue. If the reader is slow, lines are dropped and
//! nothing stalls.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::IsTerminal;

use anyhow::Context;
use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::config::{LogConfig, LogFormat};
use crate::store::silence_redb_panics;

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
    log_panics();
    Ok(guard)
}

/// Rust's own report of a panic is plain text. It would break a JSON log, and would not name the actor.
fn log_panics() {
    if !tracing::enabled!(Level::ERROR) {
        return;
    }
    std::panic::set_hook(Box::new(|panic| {
        let cause = panic.payload_as_str();
        let at = panic.location().map(ToString::to_string);
        let trace = Backtrace::capture();
        let backtrace = (trace.status() == BacktraceStatus::Captured).then(|| trace.to_string());
        tracing::error!(cause, at, backtrace, "a task panicked");
    }));
    // The new hook has replaced the one that did this.
    silence_redb_panics();
}
