//! The actors that call Member Nodes: one for each node, with its harvester and its jobs.

mod actor;
pub mod client;
mod harvest_run;
mod harvester;
pub mod in_flight;
mod jobs;
pub mod node_handle;
mod second_opinion;
pub mod supervisor;
