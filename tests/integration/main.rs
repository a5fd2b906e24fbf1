//! d1cn from the outside: real processes, sockets and files.

mod support;

mod actors;
mod commands;
mod harvest;
mod intake;
mod limits_per_node;
mod reading;
mod registry;
mod replication;
