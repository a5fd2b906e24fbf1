//! The messages of a member actor.

use std::time::Duration;

use super::jobs::JobReport;
use crate::actors::runtime::mailboxes::MemberCall;
use crate::actors::runtime::supervision::Context;
use crate::cluster::Failure;
use crate::model::work::Task;

/// A task that outlives its job waits this long, so that no fault can become a tight loop.
pub const REPEAT_DELAY: Duration = Duration::from_millis(200);

pub enum MemberMessage {
    Call(MemberCall),
    RereadEnded,
    JobEnded(Task, JobReport),
    PingEnded,
    HealthRecorded(Result<(), Failure>),
    /// Whether other hosts failed to reach the node too.
    SecondOpinion(bool),
}

pub type Me = Context<MemberMessage>;
