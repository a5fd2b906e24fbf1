//! d1cn from the outside: real processes, sockets and files.

mod support;

mod actors;
mod audit;
mod backup;
mod callers;
mod cluster;
mod commands;
mod drain;
mod events;
mod faults;
mod full_disk;
mod harvest;
mod health;
mod hostile;
mod identifiers;
mod import;
mod indexing;
mod intake;
mod layout;
mod limits_per_node;
mod log_trimming;
mod membership;
mod mutations;
mod notices;
mod operations;
mod own_copies;
mod permissions;
mod reading;
mod registry;
mod replication;
mod reports;
mod search;
mod sweeps;
