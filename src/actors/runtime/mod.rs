//! What every actor is built on: supervision, rounds of work, and the ways to reach another actor.

pub mod call;
pub mod mailboxes;
pub mod rounds;
pub mod rpc;
pub mod supervision;
