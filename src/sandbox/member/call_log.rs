//! What the node remembers of the calls that it got.

use std::collections::{HashSet, VecDeque};

use serde::Serialize;

use super::method::MnMethod;
use crate::types::{Pid, Subject};

#[derive(Debug, Clone, Serialize)]
pub struct LoggedCall {
    pub number: u64,
    /// Milliseconds since 1970.
    pub at: i64,
    pub method: MnMethod,
    pub pid: Option<Pid>,
    pub subject: Subject,
    pub from_cn: bool,
    /// The Coordinating Node's calls in progress, this one included.
    pub at_once: usize,
    /// The source of a `replicate`, or the text of a `synchronizationFailed`.
    pub detail: Option<String>,
}

#[derive(Default)]
pub struct CallLog {
    pub calls: VecDeque<LoggedCall>,
    pub cn_calls_in_progress: usize,
    pub copying: HashSet<Pid>,
}
