//! This is what the store indexes about each version in a series.

use serde::{Deserialize, Serialize};

use crate::types::{Pid, Timestamp};

/// One member of a series, as far as finding the head needs it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SeriesVersion {
    pub pid: Pid,
    pub obsoletes: Option<Pid>,
    pub obsoleted_by: Option<Pid>,
    pub uploaded: Option<Timestamp>,
    pub deleted: bool,
}
