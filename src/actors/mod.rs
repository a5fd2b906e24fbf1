//! The actors of one host. They gather inputs, call a rule, act on the result and show their state.
//!
//! ```text
//! root
//! ├─ gateway
//! ├─ indexer
//! ├─ members ─ member … ─ harvester
//! └─ on the leader: pid_router ─ pid …, planner, audit_scheduler, assigner, janitor, notifier ─ webhook …
//! ```

mod assigner;
mod audit_scheduler;
mod docket;
mod gateway;
mod harvest_run;
mod harvester;
mod hub;
mod import;
mod indexer;
mod janitor;
mod jobs;
mod letters;
mod member;
mod members;
mod notifier;
mod own_documents;
mod pid;
mod pid_router;
mod planner;
mod root;
mod second_opinion;
mod spool;
mod supervision;
mod webhook;

pub use hub::{Failure, Given, Hub, Identity};
pub use import::Import;
pub use root::start;
pub use spool::Spool;
pub use supervision::restarts_so_far;
pub use webhook::WebhookConfig;
