//! What every actor is built on: supervision, and the ways to reach another actor.

pub mod hub;
pub mod letters;
pub mod supervision;
