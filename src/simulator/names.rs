//! These functions make the identifiers of modelled nodes and objects, and lengths of time, in few
//! words.

use std::time::Duration;

use crate::types::{NodeId, Pid, Subject};

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub const fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

pub fn pid(name: &str) -> Pid {
    name.parse().unwrap()
}

pub fn node_id(name: &str) -> NodeId {
    format!("urn:node:{name}").parse().unwrap()
}

pub fn subject_of(name: &str) -> Subject {
    format!("CN={name},O=d1cn").parse().unwrap()
}
