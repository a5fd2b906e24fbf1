//! The actors that call Member Nodes: one for each node, with its harvester and its jobs.

pub mod actor;
pub mod docket;
pub mod harvest_run;
pub mod harvester;
pub mod jobs;
pub mod second_opinion;
pub mod supervisor;
