//! The actors that call Member Nodes: one for each node, with its harvester and its jobs.

mod actor;
pub mod client;
mod dispatcher;
mod harvest_run;
mod harvester;
mod health;
pub mod in_flight;
mod jobs;
mod message;
pub mod node_handle;
mod second_opinion;
pub mod supervisor;
