//! These types are the admin API's JSON, which the command line and the console read. They may only
//! gain keys.

pub mod actors;
pub mod cluster;
pub mod import;
pub mod index;
pub mod nodes;
pub mod objects;
pub mod problems;
pub mod settings;
pub mod status;

/// What an action answers with.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub struct Outcome {
    pub message: String,
}
