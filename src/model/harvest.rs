//! These types record how far a node has been harvested. `rules/harvest/schedule.rs` changes them.

use serde::{Deserialize, Serialize};

use super::retry::Retry;
use crate::types::{Timestamp, Window};

/// One node's progress, which is stored and is changed inside `apply`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct HarvestState {
    /// All that the node had listed by this time is ingested, queued for a fetch or inside a gap.
    pub watermark: Option<Timestamp>,
    pub last_run: Option<Timestamp>,
    /// The start of the last run that listed everything.
    pub last_full: Option<Timestamp>,
    pub gaps: Vec<Gap>,
    /// Why the last run failed as a whole.
    pub failure: Option<String>,
    /// When to try again after a failure, or to list the gaps again.
    pub retry: Option<Retry>,
    /// An operator's request, numbered so that a run under way does not answer a later one.
    pub asked: Option<(Extent, u64)>,
    /// When the node refused us: its listing may have left private objects out.
    pub distrusted: Option<Timestamp>,
}

/// How much a run lists: what has changed since the watermark, or everything.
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
    /// The number of the request in [`HarvestState::asked`] that this run answers.
    pub answers: Option<u64>,
}

/// A range of dates in a node's listing that could not be read completely.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub window: Window,
    pub cause: String,
}
