//! Replication: how copies come to be where the policy wants them.

mod copies;
mod drain;
mod notices;
mod sweeps;
