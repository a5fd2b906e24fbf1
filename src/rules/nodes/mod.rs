//! Member Nodes: their registration, their health, and which host calls each of them.

pub mod assignment;
pub mod breaker;
pub mod health;
pub mod node_change;
pub mod registration;
pub mod throttle;
