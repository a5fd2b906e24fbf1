//! A folder-backed Member Node, and the sample files of the demo. Nothing in the Coordinating Node depends on this.

pub mod member;
pub mod samples;
