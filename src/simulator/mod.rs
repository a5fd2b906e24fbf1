//! The simulator runs one host's real actors, rules, client, API and store on virtual time, against
//! modelled Member Nodes.
//!
//! The model knows which bytes are really where and what each owner last asked for, and the oracle
//! judges the host by that. The simulator reaches the host only as its users do, over HTTP.
//! Everything runs on one thread, so a seed fixes the whole run.

mod callbacks;
mod distortion;
mod host;
mod misbehaviour;
mod names;
mod node;
mod operator;
mod oracle;
mod owners;
mod random_run;
mod replies;
mod scenarios;
mod seeds;
mod serving;
mod simulation;
mod start;
mod world;
