//! One object: changing its record, who may read it, where it is and why.

pub mod access;
pub mod change;
pub mod edit;
pub mod explain;
pub mod import;
pub mod latest_change;
pub mod locate;
pub mod problems;
pub mod series;
pub mod update;
