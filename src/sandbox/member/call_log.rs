//! The node remembers the latest calls that it got. Tests read them from `/sandbox/calls`, and
//! `getLogRecords` is answered from them.

use std::collections::VecDeque;

use parking_lot::Mutex;
use serde::Serialize;

use super::method::MnMethod;
use crate::types::{Pid, Subject};

const MAX_LOGGED_CALLS: usize = 200_000;

#[derive(Debug, Clone, Serialize)]
pub struct LoggedCall {
    /// Counts the calls since the node started, from 0.
    pub number: u64,
    /// Milliseconds since 1970.
    pub at: i64,
    pub method: MnMethod,
    pub pid: Option<Pid>,
    pub subject: Subject,
    /// Whether the caller was an admin, as the Coordinating Node is.
    pub from_cn: bool,
    /// The Coordinating Node's calls in progress, this one included.
    pub at_once: usize,
    /// The source of a `replicate`, or the text of a `synchronizationFailed`.
    pub detail: Option<String>,
}

#[derive(Default)]
pub struct CallLog {
    /// Oldest first.
    pub calls: VecDeque<LoggedCall>,
    pub cn_calls_in_progress: usize,
}

impl CallLog {
    pub fn next_number(&self) -> u64 {
        self.calls.back().map_or(0, |last| last.number + 1)
    }

    /// Adds a call, and forgets the oldest if the log is full.
    pub fn push(&mut self, call: LoggedCall) {
        self.calls.push_back(call);
        if self.calls.len() > MAX_LOGGED_CALLS {
            self.calls.pop_front();
        }
    }
}

/// A guard whose drop takes a call of the Coordinating Node out of `cn_calls_in_progress`.
pub struct CallInProgress<'a> {
    pub log: &'a Mutex<CallLog>,
    pub from_cn: bool,
}

impl Drop for CallInProgress<'_> {
    fn drop(&mut self) {
        self.log.lock().cn_calls_in_progress -= usize::from(self.from_cn);
    }
}
