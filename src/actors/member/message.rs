//! These are the messages of a member actor. Except for `Call`, each reports the end of some work
//! that the actor, its dispatcher or its health watch has spawned.

use std::time::Duration;

use super::jobs::JobReport;
use crate::actors::runtime::mailboxes::MemberCall;
use crate::actors::runtime::supervision::Context;
use crate::cluster::Failure;
use crate::model::work::Task;

/// The pause before the actor repeats work that is still due after an attempt, so that no fault can
/// become a tight loop.
pub const REPEAT_DELAY: Duration = Duration::from_millis(200);

pub enum MemberMessage {
    /// A request from outside the actor, which may have come from another host.
    Call(MemberCall),
    RereadEnded,
    JobEnded(Task, JobReport),
    PingEnded,
    /// A change in the node's health has been committed, or could not be.
    HealthRecorded(Result<(), Failure>),
    /// Whether other hosts failed to reach the node too.
    SecondOpinion(bool),
}

pub type MemberContext = Context<MemberMessage>;
