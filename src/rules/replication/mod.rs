//! Replication: how many copies an object needs, where they go, and how each is made or deleted.

pub mod copies;
pub mod drain;
pub mod eligibility;
pub mod forecast;
pub mod last_look;
pub mod need;
pub mod placement;
pub mod stalled;
