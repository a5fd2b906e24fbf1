//! Telling a node that a record changed, or that one of its own was refused.

use std::time::Duration;

use super::{Job, JobResult};
use crate::client::CallError;
use crate::model::change::Change;
use crate::model::command::Op;
use crate::model::fetch::{FetchOutcome, FetchReason};
use crate::model::record::{CheckReason, Record};
use crate::rules::harvest::merge::{Regime, has_followed};
use crate::rules::harvest::narrowing::is_more_open;
use crate::types::{DetailCode, ErrorDocument, ErrorKind, ServiceName, SystemMetadata};

/// Metacat answers 500 for a pid that it does not know, and always will.
const MAX_FAILED_COMPLAINTS: u32 = 8;
/// A node takes up a notice in the background; these milliseconds add up to three seconds.
const NOTICE_POLL_WAITS_MS: [u64; 6] = [20, 80, 200, 500, 800, 1400];

impl Job<'_> {
    fn takes_writes(&self) -> bool {
        self.federation.member(&self.node()).is_some_and(|member| {
            [ServiceName::Storage, ServiceName::Replication]
                .iter()
                .any(|it| member.node.version_of(*it).is_some())
        })
    }

    /// Whether trying again could never help. A bare 404 may come from a proxy during an outage.
    fn is_final(&self, error: &CallError) -> bool {
        error.is(ErrorKind::NotFound)
            || error.is(ErrorKind::NotImplemented)
            || (!self.takes_writes() && matches!(error.status(), Some(404 | 405 | 501)))
    }

    /// Whether the node serves the object under access rules that it gets from us. Then no refusal of
    /// a notice is final, since the object would stay open there after its owner has closed it.
    fn depends_on_notices(&self, record: &Record) -> bool {
        let node = self.node();
        let owns_rules = record.is_authority(&node)
            && self.federation.member(&node).is_some_and(|member| Regime::of(member) != Regime::V1);
        let serves_it = record.copy_on(&node).is_some_and(|copy| !copy.is_written_off());
        let may_be_too_open = !record.meta.is_public() || record.is_authority(&node);
        self.takes_writes() && serves_it && !owns_rules && may_be_too_open
    }

    pub(super) async fn notify(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let sent = record.meta.serial_version;
        let delivery = self.deliver_notice(&record).await;
        if delivery.is_ok() && self.is_at_metacat() {
            self.retry_failing_fetch().await?;
        }
        let serial = match delivery {
            Ok(false) if self.record().await?.is_some_and(|it| it.meta.serial_version == sent) => {
                self.note(&"the node accepted a notice, and did not follow it");
                None
            }
            Err(error) if !self.is_final(&error) || self.depends_on_notices(&record) => {
                let is_first_failure =
                    record.copy_on(&self.node()).is_some_and(|it| it.failed_notices() == 0);
                if error.is(ErrorKind::NotFound) && is_first_failure {
                    self.change(Change::Check {
                        node: Some(self.node()),
                        reason: CheckReason::Unlisted,
                    })
                    .await?;
                }
                self.failed(error).await.map(|_| None)?
            }
            _ => Some(sent),
        };
        self.change(Change::Notified { node: self.node(), serial }).await
    }

    /// The node has just served its record, so a fetch of it need not wait out its back-off. The change
    /// that the fetch is for may be a closing.
    async fn retry_failing_fetch(&self) -> JobResult {
        let node = self.node();
        let fetch_state =
            self.handle.store().look_up(|view| view.fetch_state(&node, &self.pid)).await?;
        if fetch_state.fetch.is_some_and(|fetch| fetch.last_error.is_some()) {
            let pids = vec![(self.pid.clone(), FetchReason::Recheck)];
            self.handle.commit(Op::QueueFetches { node, pids }).await?;
        }
        Ok(())
    }

    /// Metacat accepts every notice and tries it once, so only its record tells what became of it.
    /// Other nodes are taken at their word, unless the object is private.
    async fn deliver_notice(&self, record: &Record) -> Result<bool, CallError> {
        if self.holds_another_object(record).await? {
            return Ok(true);
        }
        if !self.is_at_metacat() {
            self.client.system_metadata_changed(&record.meta).await?;
            if record.meta.is_public() || !self.depends_on_notices(record) {
                return Ok(true);
            }
            // A notice that is accepted and then lost would leave a private object open there.
            return self.poll_record_until(|theirs| !is_more_open(theirs, &record.meta)).await;
        }
        let node = self.node();
        let follows = |theirs: &SystemMetadata| has_followed(&node, theirs, record);
        // The last one may have waited behind the node's copying.
        let is_repeat = record.copy_on(&node).is_some_and(|copy| copy.failed_notices() > 0);
        if is_repeat && follows(&self.client.system_metadata(&self.pid).await?) {
            return Ok(true);
        }
        self.client.system_metadata_changed(&record.meta).await?;
        self.poll_record_until(follows).await
    }

    /// A notice would have the node put our record on that object, and then we would take it for a
    /// bad replica and delete it.
    async fn holds_another_object(&self, record: &Record) -> Result<bool, CallError> {
        let node = self.node();
        let is_proved = record.copy_on(&node).is_some_and(|copy| copy.verified.is_some());
        if is_proved || record.is_authority(&node) {
            return Ok(false);
        }
        Ok(!self.client.system_metadata(&self.pid).await?.has_content_of(&record.meta))
    }

    /// Whether the node's own record soon shows that it has followed a notice.
    pub(super) async fn poll_record_until(
        &self,
        is_news: impl Fn(&SystemMetadata) -> bool,
    ) -> Result<bool, CallError> {
        for wait in NOTICE_POLL_WAITS_MS {
            tokio::time::sleep(Duration::from_millis(wait)).await;
            if is_news(&self.client.system_metadata(&self.pid).await?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) async fn complain(&mut self) -> JobResult {
        let (node, pid) = (self.node(), self.pid.clone());
        let Some(refusal) =
            self.handle.store().read(move |view| view.fetch_state(&node, &pid)).await?.refusal
        else {
            return Ok(());
        };
        let message = ErrorDocument {
            error: ErrorKind::SynchronizationFailed.because(refusal.objection.detail),
            detail_code: DetailCode::SYNCHRONIZATION_FAILED,
            pid: Some(self.pid.clone()),
            node: Some(self.federation.cn.id.clone()),
        };
        let is_last_try =
            refusal.complaint.is_none_or(|retry| retry.failures >= MAX_FAILED_COMPLAINTS);
        let outcome = match self.client.synchronization_failed(&message).await {
            Err(error) if !self.is_final(&error) && (!is_last_try || error.status().is_none()) => {
                self.failed(error)
                    .await
                    .map(|_| FetchOutcome::ComplaintFailed { wait: self.federation.first_wait() })?
            }
            _ => FetchOutcome::Complained,
        };
        Ok(self.handle.commit(Op::FinishFetch(self.fetch_result(None, outcome))).await?)
    }
}
