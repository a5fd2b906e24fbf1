//! One actor for each pid that is being changed, and the router that starts them.

pub mod actor;
pub mod router;
