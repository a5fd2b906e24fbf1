//! A DataONE Coordinating Node in one binary. `docs/architecture.md` is the way in.
//!
//! The library offers only the program itself, so that nothing inside it becomes a promise.

mod actors;
mod cli;
mod client;
mod cluster;
mod config;
mod host;
mod http;
mod model;
mod rules;
mod sandbox;
mod search;
#[cfg(test)]
mod simulator;
mod store;
mod trust;
mod types;

pub use cli::run;

/// The program's own allocator, with which the simulator is faster too.
#[cfg(test)]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
