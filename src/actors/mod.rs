//! The actors of one host. They gather inputs, call a rule, act on the result and show their state.
//!
//! ```text
//! root
//! ├─ gateway
//! ├─ indexer
//! ├─ members ─ member … ─ harvester
//! └─ on the leader: pid_router ─ pid …, planner, audit_scheduler, assigner, janitor, notifier ─ webhook …
//! ```

mod documents;
mod federation;
mod gateway;
mod import;
mod indexer;
mod interrupted;
mod leader;
mod member;
mod pid;
mod root;
mod runtime;

pub use documents::Spool;
pub use federation::{CnIdentity, OwnSettings};
pub use import::Import;
pub use leader::webhook::WebhookConfig;
pub use root::start;
pub use runtime::hub::Hub;
pub use runtime::supervision::restarts_so_far;
