//! The actors that run only on the leader, because the cluster needs just one of each.

pub mod assigner;
pub mod audit_scheduler;
pub mod janitor;
pub mod notifier;
pub mod own_documents;
pub mod planner;
pub mod webhook;
