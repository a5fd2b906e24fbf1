//! Decisions as plain functions. No I/O, no async; the time is passed in.

pub mod access;
pub mod assignment;
pub mod audit;
pub mod breaker;
pub mod change;
pub mod clock;
pub mod consensus;
pub mod copies;
pub mod dates;
mod draft;
pub mod drain;
pub mod edit;
pub mod eligibility;
pub mod event;
pub mod explain;
pub mod federation;
pub mod forecast;
pub mod harvest;
pub mod health;
pub mod import;
pub mod intake;
pub mod last_look;
pub mod locate;
pub mod merge;
pub mod narrowing;
pub mod need;
pub mod placement;
pub mod problem;
pub mod record;
pub mod registration;
pub mod registry;
pub mod retry;
pub mod series;
pub mod settings;
mod stalled;
pub mod take_in;
pub mod tally;
pub mod throttle;
pub mod verdict;
pub mod windows;
pub mod work;

#[cfg(test)]
pub mod fixtures;
