//! d1cn from the outside: real processes, sockets and files.

mod support;

mod api;
mod audit;
mod cluster;
mod faults;
mod harvest;
mod identity;
mod layout;
mod nodes;
mod operating;
mod replication;
mod search;
mod storage;
