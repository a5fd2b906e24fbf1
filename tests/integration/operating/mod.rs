//! What operators and developers use: commands, settings, monitoring, reports and the actor tree.

mod actors;
mod commands;
mod logs;
mod monitoring;
mod reports;
