//! The audit of the documents that we keep ourselves, on every host.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use crate::actors::runtime::hub::Hub;
use crate::cluster::Failure;
use crate::model::change::{Change, Finding};
use crate::model::rpc::{ChangeRequest, Letter};
use crate::model::work::Lane;
use crate::rules::audit::own_documents::{DocumentVerdict, judge_document};
use crate::rules::federation::Federation;
use crate::types::{Checksum, Pid, Timestamp};

pub const DOCUMENTS_PER_ROUND: usize = 512;
const DOCUMENTS_AT_ONCE: usize = 16;
const EXAMINATION_TIMEOUT: Duration = Duration::from_secs(300);

/// Those just chosen, and those whose check is on record.
pub async fn check_own_documents(
    hub: &Hub,
    federation: &Federation,
    mut pids: Vec<Pid>,
    checked: &mut u64,
) -> Result<(), Failure> {
    let (cn, bounds) = (federation.cn.id.clone(), (Timestamp::now(), DOCUMENTS_PER_ROUND));
    let lanes = if federation.settings.audit.paused {
        &[Lane::Verify][..]
    } else {
        &[Lane::Verify, Lane::Audit]
    };
    let due = hub.store.read(move |view| {
        for lane in lanes {
            let tasks = view.due_tasks((&cn, *lane), bounds, None, |_| 0, |_| true)?.items;
            pids.extend(tasks.into_iter().map(|task| task.pid));
        }
        let recorded = |pid: Pid| Ok(view.record(&pid)?.map(|record| (pid, record.meta.checksum)));
        pids.into_iter().map(recorded).filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
    });
    for batch in due.await?.chunks(DOCUMENTS_AT_ONCE) {
        let checks = batch.iter().map(|(pid, checksum)| check_own_document(hub, pid, checksum));
        join_all(checks).await.into_iter().collect::<Result<(), _>>()?;
        *checked += batch.len() as u64;
    }
    Ok(())
}

/// Each host has a copy of its own.
async fn check_own_document(hub: &Hub, pid: &Pid, recorded: &Checksum) -> Result<(), Failure> {
    let letter =
        Letter::ExamineDocument { pid: pid.clone(), after_index: hub.store.applied_index() };
    let answers = hub.ask_all::<Option<Finding>>(&letter, EXAMINATION_TIMEOUT).await;
    let findings: Vec<_> = answers.into_iter().map(|(host, it)| (host, it.flatten())).collect();
    let finding = match judge_document(&findings, recorded) {
        DocumentVerdict::Settled(finding) => finding,
        DocumentVerdict::RewriteFrom(host) => {
            tracing::warn!(pid = pid.as_str(), from = %host, "a host's copy of a document is bad, and is written anew");
            let letter = Letter::RewriteDocument(pid.clone());
            match timeout(EXAMINATION_TIMEOUT, hub.ask(&host, &letter)).await {
                Ok(Ok(true)) => return Ok(()),
                _ => Finding::Outage(format!("{host} could not write it anew")),
            }
        }
    };
    let node = hub.federation().cn.id.clone();
    hub.change(ChangeRequest::new(pid.clone(), Change::Checked { node, finding })).await
}
