//! The audit of the documents that we keep ourselves. Each host has a copy of its own, so each is asked.

use std::time::Duration;

use futures_util::future::join_all;

use crate::actors::pid::client::PidClient;
use crate::actors::runtime::rpc::RpcClient;
use crate::cluster::{Cluster, Failure};
use crate::model::change::{Change, Finding};
use crate::model::rpc::{ChangeRequest, ExamineDocument, RewriteDocument};
use crate::model::work::Lane;
use crate::rules::audit::own_documents::{DocumentVerdict, judge_document};
use crate::rules::federation::Federation;
use crate::store::{self, TaskQuery};
use crate::types::{Checksum, NodeId, Pid, Timestamp};

pub const MAX_DOCUMENTS_PER_ROUND: usize = 512;
const MAX_DOCUMENTS_AT_ONCE: usize = 16;
/// A document may be gigabytes long.
const EXAMINATION_TIMEOUT: Duration = Duration::from_secs(300);

pub struct OwnDocuments {
    cluster: Cluster,
    rpc: RpcClient,
    pids: PidClient,
}

impl OwnDocuments {
    pub fn new(cluster: Cluster, rpc: RpcClient, pids: PidClient) -> Self {
        Self { cluster, rpc, pids }
    }

    /// Checks the `chosen` documents, and those whose check is on record and due.
    /// Each batch that is done is added to `checked`, even if a later one fails.
    pub async fn check(
        &self,
        federation: &Federation,
        chosen: Vec<Pid>,
        checked: &mut u64,
    ) -> Result<(), Failure> {
        let due = self.due(federation, chosen).await?;
        for batch in due.chunks(MAX_DOCUMENTS_AT_ONCE) {
            let checks = batch
                .iter()
                .map(|(pid, checksum)| self.check_one(&federation.cn.id, pid, checksum));
            for outcome in join_all(checks).await {
                outcome?;
            }
            *checked += batch.len() as u64;
        }
        Ok(())
    }

    /// The documents to check, each with the checksum in its record.
    async fn due(
        &self,
        federation: &Federation,
        mut pids: Vec<Pid>,
    ) -> store::Result<Vec<(Pid, Checksum)>> {
        let cn = federation.cn.id.clone();
        let now = Timestamp::now();
        let lanes: &[Lane] = if federation.settings.audit.paused {
            &[Lane::Verify]
        } else {
            &[Lane::Verify, Lane::Audit]
        };
        let reading = self.cluster.store().read(move |view| {
            for &lane in lanes {
                let query = TaskQuery { node: &cn, lane, now, limit: MAX_DOCUMENTS_PER_ROUND };
                let tasks = view.due_tasks(query)?;
                pids.extend(tasks.items.into_iter().map(|task| task.pid));
            }
            let mut due = Vec::new();
            for pid in pids {
                if let Some(record) = view.record(&pid)? {
                    due.push((pid, record.meta.checksum));
                }
            }
            Ok(due)
        });
        reading.await
    }

    async fn check_one(&self, cn: &NodeId, pid: &Pid, recorded: &Checksum) -> Result<(), Failure> {
        let after_index = self.cluster.store().applied_index();
        let question = ExamineDocument { pid: pid.clone(), after_index };
        let replies = self.rpc.ask_all(EXAMINATION_TIMEOUT, question).await;
        let findings: Vec<_> =
            replies.into_iter().map(|(host, reply)| (host, reply.flatten())).collect();
        let finding = match judge_document(&findings, recorded) {
            DocumentVerdict::Settled(finding) => finding,
            DocumentVerdict::RewriteFrom(host) => {
                tracing::warn!(
                    pid = pid.as_str(),
                    from = %host,
                    "a host's copy of a document is bad, and is written anew"
                );
                let rewriting =
                    self.rpc.ask_within(EXAMINATION_TIMEOUT, &host, RewriteDocument(pid.clone()));
                if rewriting.await == Some(true) {
                    // That change has marked our copy as verified.
                    return Ok(());
                }
                Finding::Outage(format!("{host} could not write it anew"))
            }
        };
        let change = Change::Checked { node: cn.clone(), finding };
        self.pids.change(ChangeRequest::new(pid.clone(), change)).await
    }
}
