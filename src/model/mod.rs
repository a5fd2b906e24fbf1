//! What is stored on disk or sent to another host or to an operator's tools, apart from any decision.
//!
//! Stored and inter-host types are encoded with postcard, which knows fields and variants only by
//! their position. A change to one of them is therefore a change of format, and needs a new
//! [`version::ClusterVersion`]. The types in `reports/` are the admin API's JSON, which may only gain keys.
//!
//! Methods here construct values and answer simple questions about them. What changes a value, or
//! weighs it against the rest of the federation, is in `rules/`.

pub mod caller;
pub mod change;
pub mod clock;
pub mod command;
pub mod counters;
pub mod encoding;
pub mod event;
pub mod fetch;
pub mod harvest;
pub mod hosts;
pub mod identity;
pub mod log_meta;
pub mod marks;
pub mod problem;
pub mod raft;
pub mod record;
pub mod registry;
pub mod reports;
pub mod reservation;
pub mod retry;
pub mod rpc;
pub mod series;
pub mod settings;
pub mod sign_in;
pub mod sweep;
pub mod tables;
pub mod unavailable;
pub mod version;
pub mod work;
