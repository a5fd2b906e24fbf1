//! The actors of one host. They gather inputs, call a rule, act on the result and show their state.
//!
//! ```text
//! guardian                          guardian.rs
//! └─ root                           root.rs
//!    ├─ gateway                     gateway.rs
//!    ├─ indexer                     indexer/
//!    ├─ members                     member/
//!    │  └─ member/ID ─ harvester/ID
//!    │  only on the leader:
//!    ├─ pid_router ─ pid/PID        pid/
//!    └─ planner, audit_scheduler, assigner, janitor, notifier ─ webhook/NAME      leader/
//! ```
//!
//! `root.rs` starts them all, and gives each only the handles that it needs. `runtime/` is what they are
//! built on. Code outside the tree reaches an actor through one of the clients in [`Actors`].

mod documents;
mod federation;
mod gateway;
mod guardian;
mod host_client;
mod import;
mod indexer;
mod interrupted;
mod leader;
mod member;
mod pid;
mod root;
mod runtime;

pub use documents::Spool;
pub use federation::{CnIdentity, FederationReader, OwnSettings};
pub use host_client::HostClient;
pub use import::Import;
pub use indexer::handle::SearchHandle;
pub use leader::webhook::WebhookConfig;
pub use member::client::MemberClient;
pub use pid::client::PidClient;
pub use root::{Actors, Environment, start};
#[cfg(test)]
pub use runtime::supervision::Monitor;
pub use runtime::supervision::restarts_so_far;
