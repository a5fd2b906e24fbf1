//! Replication: how many copies an object needs, where they go, and how each is made or deleted.

pub mod copies;
pub mod deletion;
pub mod drain;
pub mod eligibility;
pub mod forecast;
pub mod need;
pub mod placement;
pub mod stalled;
