//! Member Nodes: their registration, their health, and which host calls each of them.
//!
//! 1. [`registration`] says what a node may register and update about itself.
//! 2. [`node_change`] applies every other change to a node. A new one is a variant of `NodeChange` and
//!    an arm of its `apply`.
//! 3. [`health`] says which of those changes a member actor should propose, from what it has seen.
//! 4. [`breaker`] and [`throttle`] hold back calls to a node that fails, or that answers 429.
//! 5. [`assignment`] spreads the nodes over the hosts.

pub mod assignment;
pub mod breaker;
pub mod health;
pub mod node_change;
pub mod registration;
pub mod throttle;
