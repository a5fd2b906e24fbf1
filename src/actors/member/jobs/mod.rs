//! A job is one attempt at one task, at one node and for one pid. It reads the record, makes its
//! calls to the node, and has the outcome recorded, which for a record is the pid actor's work. A
//! task whose outcome was not recorded stays due, so every job must be safe to repeat.
//!
//! This file holds `Job` and what all jobs share. The others add its methods:
//!
//! | File | Lanes | What it does |
//! | --- | --- | --- |
//! | `fetch.rs` | synchronize, fetch, document | Fetches the node's record, or a document's bytes. |
//! | `notify.rs` | notify, complain | Sends a notice or a complaint. |
//! | `copy.rs` | request, send, brief, delete | Asks the node to make, serve or delete a replica. |
//! | `check.rs` | verify, deadline, audit | Checks a copy against the record's checksum. |
//! | `final_check.rs` | | Checks a bad replica once more, before `copy.rs` deletes it. |
//! | `versions.rs` | | Consults an object's other versions, for `fetch.rs` and `check.rs`. |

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
use crate::model::command::FetchResult;
use crate::model::fetch::FetchOutcome;
use crate::model::record::{CheckReason, Record};
use crate::model::unavailable::Unavailable;
use crate::model::work::{Lane, Task};
use crate::rules::federation::Federation;
use crate::types::{NodeId, Pid};

/// A job whose outcome could not be recorded for lack of disk space keeps its slot this long.
/// Otherwise the node would be called again and again in vain, at full speed.
const DISK_FULL_DELAY: Duration = Duration::from_secs(10);

/// What a job tells the member actor when it ends.
#[derive(Debug, Default)]
pub struct JobReport {
    /// Whether the copy passed, if the job made a check that counts for or against the node.
    pub check_passed: Option<bool>,
    pub end: JobEnd,
}

#[derive(Debug, Default)]
pub enum JobEnd {
    Succeeded,
    /// The job did not get to its work, because the gate was closed or the record had changed.
    #[default]
    Postponed,
    /// A call to the node failed. The text names the pid and says what the node did.
    FailedAtNode(String),
    /// Something failed on our side.
    FailedHere(Pid, Failure),
}

type JobResult<T = ()> = Result<T, Interrupted>;

struct Job<'a> {
    handle: &'a NodeHandle,
    /// The nodes, the settings and the time, as they were when the job began.
    federation: Federation,
    client: NodeClient,
    pid: Pid,
    report: JobReport,
}

impl NodeHandle {
    /// A new job, unless the node is not approved.
    fn job(&self, pid: Pid, priority: Priority) -> Option<Job<'_>> {
        let federation = self.federation.read();
        let member = federation.member(&self.fence.node)?;
        let client = self.client(member, &federation).with_priority(priority);
        Some(Job { handle: self, federation, client, pid, report: JobReport::default() })
    }

    /// Runs one job for the task.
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
            Ok(()) => {
                // A job that has recorded a failed call returns `Ok` too, and that failure stands.
                if matches!(job.report.end, JobEnd::Postponed) {
                    job.report.end = JobEnd::Succeeded;
                }
            }
            Err(Interrupted::Call(CallError::HeldBack))
            | Err(Interrupted::Here(Failure::Denied(Denial::Outdated))) => {}
            Err(Interrupted::Call(error)) => job.note_failure(&error),
            Err(Interrupted::Here(failure)) => {
                if matches!(failure, Failure::Unavailable(Unavailable::DiskFull)) {
                    tokio::time::sleep(DISK_FULL_DELAY).await;
                }
                job.report.end = JobEnd::FailedHere(job.pid.clone(), failure);
            }
        }
        job.report
    }

    /// Reads the node's record of the pid at once and merges it, without a task.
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
    /// Each lane's future is boxed separately, or every job would take the memory of the largest.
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

    /// Our record of the job's pid, as it is at this moment.
    async fn record(&self) -> JobResult<Option<Record>> {
        self.record_of(&self.pid).await
    }

    async fn record_of(&self, pid: &Pid) -> JobResult<Option<Record>> {
        Ok(self.handle.store().look_up(|view| view.record(pid)).await?)
    }

    /// Has the pid actor apply a change to the job's record.
    async fn change(&self, change: Change) -> JobResult {
        let request = self.handle.fenced_request(self.pid.clone(), change);
        Ok(self.handle.pids.change(request).await?)
    }

    /// Orders a check of the node's copy, after the node has denied knowing the pid.
    async fn order_check_of_copy(&self) -> JobResult {
        self.change(Change::Check { node: Some(self.node()), reason: CheckReason::Unlisted }).await
    }

    /// The outcome of a fetch or a complaint, in the form in which it is committed.
    fn fetch_result(&self, generation: Option<u64>, outcome: FetchOutcome) -> FetchResult {
        FetchResult { node: self.node(), pid: self.pid.clone(), generation, outcome }
    }

    /// Logs a failure at the node, and puts it in the job's report.
    fn note_failure(&mut self, cause: &dyn std::fmt::Display) {
        tracing::debug!(pid = self.pid.as_str(), cause = cause.to_string(), "a job met an error");
        self.report.end = JobEnd::FailedAtNode(format!("{}: {cause}", self.pid));
    }

    /// Takes note of a failed call, and gives its cause for the record. A call that the gate held
    /// back ends the job instead, so that it does not count as a failed attempt at the task.
    async fn call_failed(&mut self, error: CallError) -> JobResult<String> {
        if error == CallError::HeldBack {
            return Err(error.into());
        }
        self.handle.note_distrust(&error).await?;
        self.note_failure(&error);
        Ok(error.to_string())
    }
}
