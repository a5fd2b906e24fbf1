//! Several hosts as one Coordinating Node.

mod clocks;
mod comparing_hosts;
mod log_trimming;
mod membership;
mod three_hosts;
