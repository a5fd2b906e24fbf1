//! The last failure of some repeated work, for the log and for the actor tree.

use std::fmt::Display;

use serde::Serialize;
use tracing::Level;

use super::failure::Failure;

/// Work that fails is tried again, often several times a second, and logging every try would bury all
/// else. So a failure is logged when it begins and when its cause changes.
#[derive(Debug, Clone, Default, Serialize)]
#[serde(transparent)]
pub struct LastError(Option<String>);

impl LastError {
    pub fn get(&self) -> Option<&str> {
        self.0.as_deref()
    }

    /// `work` names what failed, such as "planning".
    pub fn failed(&mut self, work: &str, level: Level, cause: impl Display) {
        let cause = cause.to_string();
        if self.get() == Some(&cause) {
            return;
        }
        // The level of an event must be known when it is compiled.
        match level {
            Level::ERROR => tracing::error!(cause, "{work} failed"),
            Level::WARN => tracing::warn!(cause, "{work} failed"),
            _ => tracing::debug!(cause, "{work} failed"),
        }
        self.0 = Some(cause);
    }

    pub fn succeeded(&mut self) {
        self.0 = None;
    }

    /// Takes note of how one try ended, and gives its value if it succeeded.
    pub fn note<T>(&mut self, work: &str, outcome: Result<T, impl Into<Failure>>) -> Option<T> {
        match outcome.map_err(Into::into) {
            Ok(value) => {
                self.succeeded();
                Some(value)
            }
            Err(failure) => {
                self.failed(work, failure.level(), failure);
                None
            }
        }
    }
}
