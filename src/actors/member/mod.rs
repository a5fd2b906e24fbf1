//! The actors that call Member Nodes: one for each node, with its harvester and its jobs.

pub mod actor;
pub mod harvest_run;
pub mod harvester;
pub mod in_flight;
pub mod jobs;
pub mod node_handle;
pub mod second_opinion;
pub mod supervisor;
