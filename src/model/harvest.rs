//! How far a node has been harvested, and the changes to that.

use serde::{Deserialize, Serialize};

use super::retry::Retry;
use crate::types::{Timestamp, Window};

/// Stored, and changed inside `apply`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HarvestState {
    /// All that the node had listed by this time is taken in, queued or inside a gap.
    pub watermark: Option<Timestamp>,
    pub last_run: Option<Timestamp>,
    pub last_full: Option<Timestamp>,
    pub gaps: Vec<Gap>,
    /// Why the last run failed as a whole.
    pub failure: Option<String>,
    pub retry: Option<Retry>,
    /// An operator's request, numbered so that a run under way does not answer a later one.
    pub asked: Option<(Extent, u64)>,
    /// When the node refused us: its listing may have left private objects out.
    pub distrusted: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Extent {
    Changes,
    Full,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum HarvestChange {
    Ask(Extent),
    Distrusted,
    Finished { run: HarvestRun, watermark: Timestamp, gaps: Vec<Gap>, retry: Option<Retry> },
    Failed { cause: String, retry: Retry },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct HarvestRun {
    pub at: Timestamp,
    pub extent: Extent,
    pub answers: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Gap {
    pub window: Window,
    pub cause: String,
}
