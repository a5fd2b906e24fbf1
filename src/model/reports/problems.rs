//! This is one page of `d1cn problems`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::problem::Cause;
use crate::types::{NodeId, Pid};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Problem {
    pub cause: Cause,
    pub pid: Option<Pid>,
    pub node: Option<NodeId>,
    pub detail: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProblemPage {
    #[serde(serialize_with = "in_order_of_rank")]
    pub causes: BTreeMap<Cause, u64>,
    pub total: u64,
    pub start: usize,
    pub problems: Vec<Problem>,
}

/// The causes with their counts, in the order in which they are listed.
pub fn ranked(causes: &BTreeMap<Cause, u64>) -> Vec<(Cause, u64)> {
    let mut ranked = Vec::from_iter(causes.clone());
    ranked.sort_by_key(|(cause, _)| cause.rank());
    ranked
}

fn in_order_of_rank<S: serde::Serializer>(
    causes: &BTreeMap<Cause, u64>,
    to: S,
) -> Result<S::Ok, S::Error> {
    to.collect_map(ranked(causes))
}
