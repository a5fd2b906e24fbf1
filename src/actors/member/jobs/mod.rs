//! The work that a member actor does at its node. Each job reads the record, makes its calls and
//! reports what came of them to the pid actor. Every job is safe to repeat.

mod check;
mod copy;
mod fetch;
mod final_check;
mod notify;
mod versions;

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::Instrument;

pub use versions::reread_of_predecessor;

use super::node_handle::NodeHandle;
use crate::actors::interrupted::Interrupted;
use crate::client::{CallError, NodeClient, Priority};
use crate::cluster::Failure;
use crate::model::change::{Change, Denial};
use crate::model::record::Record;
use crate::model::unavailable::Unavailable;
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::types::{NodeId, Pid};

/// A job that could not be recorded keeps its place this long, so that the node is not asked in vain at full speed.
const DISK_FULL_DELAY: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct JobReport {
    /// For a check of a copy that was thought good.
    pub check_passed: Option<bool>,
    pub end: JobEnd,
}

#[derive(Debug, Default)]
pub enum JobEnd {
    Succeeded,
    /// It did not get to its work, because the gate was closed or the record had changed.
    #[default]
    Postponed,
    /// With the pid and what the node did.
    FailedAtNode(String),
    FailedHere(Pid, Failure),
}

type JobResult<T = ()> = Result<T, Interrupted>;

struct Job<'a> {
    handle: &'a NodeHandle,
    federation: Federation,
    client: NodeClient,
    pid: Pid,
    report: JobReport,
}

impl NodeHandle {
    fn job(&self, pid: Pid, priority: Priority) -> Option<Job<'_>> {
        let federation = self.federation.read();
        let client =
            self.client(federation.member(&self.fence.node)?, &federation).with_priority(priority);
        Some(Job { handle: self, federation, client, pid, report: JobReport::default() })
    }

    pub async fn work_on(&self, task: &Task) -> JobReport {
        let priority = match task.lane {
            Lane::Synchronize | Lane::Verify | Lane::Brief => Priority::Urgent,
            Lane::Fetch | Lane::Document => Priority::Fetch,
            _ => Priority::Normal,
        };
        let Some(mut job) = self.job(task.pid.clone(), priority) else {
            return JobReport::default();
        };
        let span = tracing::debug_span!("job", node = %task.node, lane = %task.lane, pid = task.pid.as_str());
        tracing::debug!(parent: &span, "starting");
        match job.run(task.lane).instrument(span).await {
            // A job that has recorded a failed call ends well too, but it has not succeeded.
            Ok(()) if matches!(job.report.end, JobEnd::Postponed) => {
                job.report.end = JobEnd::Succeeded
            }
            Ok(())
            | Err(Interrupted::Call(CallError::HeldBack))
            | Err(Interrupted::Here(Failure::Denied(Denial::Outdated))) => {}
            Err(Interrupted::Call(error)) => job.note(&error),
            Err(Interrupted::Here(failure)) => {
                if matches!(failure, Failure::Unavailable(Unavailable::DiskFull)) {
                    tokio::time::sleep(DISK_FULL_DELAY).await;
                }
                job.report.end = JobEnd::FailedHere(job.pid.clone(), failure);
            }
        }
        job.report
    }

    pub async fn reread(&self, pid: Pid) -> Result<(), Unavailable> {
        let job = self
            .job(pid, Priority::Urgent)
            .ok_or_else(|| Unavailable::other("the node is not approved"))?;
        job.reread().await.map_err(|cause| {
            Unavailable::other(format_args!("the node's own record cannot be read: {cause}"))
        })
    }
}

impl Job<'_> {
    /// Boxed one by one, or every job would take the memory of the largest.
    fn run(&mut self, lane: Lane) -> BoxFuture<'_, JobResult> {
        match lane {
            Lane::Synchronize | Lane::Fetch => self.fetch().boxed(),
            Lane::Document => self.fetch_document().boxed(),
            Lane::Complain => self.complain().boxed(),
            Lane::Notify => self.notify().boxed(),
            Lane::Brief => self.brief().boxed(),
            Lane::Request | Lane::Send => self.request().boxed(),
            Lane::Delete => self.delete().boxed(),
            Lane::Deadline | Lane::Verify | Lane::Audit => self.check(lane).boxed(),
        }
    }

    fn node(&self) -> NodeId {
        self.handle.fence.node.clone()
    }

    fn is_at_metacat(&self) -> bool {
        self.federation
            .member(&self.handle.fence.node)
            .is_some_and(|member| member.node.is_metacat())
    }

    async fn record(&self) -> JobResult<Option<Record>> {
        self.record_of(&self.pid).await
    }

    async fn record_of(&self, pid: &Pid) -> JobResult<Option<Record>> {
        Ok(self.handle.store().look_up(|view| view.record(pid)).await?)
    }

    async fn change(&self, change: Change) -> JobResult {
        Ok(self.handle.pids.change(self.handle.fenced_request(self.pid.clone(), change)).await?)
    }

    fn note(&mut self, cause: &dyn std::fmt::Display) {
        tracing::debug!(pid = self.pid.as_str(), cause = cause.to_string(), "a job met an error");
        self.report.end = JobEnd::FailedAtNode(format!("{}: {cause}", self.pid));
    }

    /// Takes note of a failed call. One that never left ends the job, at no cost to the task.
    async fn failed(&mut self, error: CallError) -> JobResult<String> {
        if error == CallError::HeldBack {
            return Err(error.into());
        }
        self.handle.note_distrust(&error).await?;
        self.note(&error);
        Ok(error.to_string())
    }
}
