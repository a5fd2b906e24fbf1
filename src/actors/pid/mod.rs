//! One actor for each pid that is being changed, in place of a lock.
//!
//! A change goes from `client` on any host to the `router` on the leader, and from there to the `actor`.

mod actor;
pub mod client;
pub mod router;
