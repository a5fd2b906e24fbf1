//! A [`Retry`] says when a piece of work is next due, and how often it has failed.

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retry {
    pub due: Timestamp,
    pub failures: u32,
}

impl Retry {
    pub fn at(due: Timestamp) -> Self {
        Self { due, failures: 0 }
    }
}
