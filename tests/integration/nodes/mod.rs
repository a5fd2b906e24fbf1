//! Member Nodes: their registration, their health and their limits.

mod health;
mod limits;
mod metacat;
mod registry;
