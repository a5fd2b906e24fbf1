//! Decisions as plain functions. Nothing here does I/O or is async, and the time is passed in.
//!
//! Start with [`object`], whose `decide` makes every change to a record, and with [`federation`], which
//! is all that such a decision may look at besides the record. [`work`] derives the tasks that are due
//! from a record. [`harvest`], [`replication`] and [`audit`] follow an object through its life, while
//! [`nodes`] is about Member Nodes, [`identity`] about people and groups, and [`time`] about clocks. Each
//! folder lists its files in reading order.

pub mod audit;
pub mod federation;
pub mod harvest;
pub mod identity;
pub mod nodes;
pub mod object;
pub mod replication;
pub mod time;
pub mod work;

#[cfg(test)]
pub mod fixtures;
