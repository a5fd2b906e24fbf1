//! What all our actors share on top of ractor: restarts with back-off, tasks that end with their actor,
//! wake-ups that carry no data, a tracing span, and a state that can be read while the actor is stuck.
//!
//! An actor implements [`Actor`], or [`Reconciler`] if it takes no messages. Its supervisor starts it
//! with [`Context::supervise`].

mod actor;
mod address;
mod context;
mod monitor;

#[cfg(test)]
mod tests;

pub use actor::{Actor, Reconciler, start_unsupervised};
pub use address::{Address, Recipient};
pub use context::Context;
#[cfg(test)]
pub use monitor::Monitor;
pub use monitor::restarts_so_far;
