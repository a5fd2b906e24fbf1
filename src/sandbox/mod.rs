//! The sandbox is a Member Node that serves a folder, for `d1cn member`, the demo and the tests.
//! The demo's sample files are here too. Nothing in the Coordinating Node depends on this module.

pub mod member;
pub mod samples;
