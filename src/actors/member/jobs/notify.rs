//! These jobs send a notice, which tells a holder that a record has changed, or a complaint, which
//! tells a node that one of its records was refused or one of its originals is bad.
//!
//! A node accepts a notice first and follows it later, so acceptance does not prove that its record
//! has changed. For Metacat, and for a private object, the job therefore reads the node's record
//! back.

use std::time::Duration;

use super::{Job, JobResult};
use crate::client::CallError;
use crate::model::change::Change;
use crate::model::command::Op;
use crate::model::fetch::{FetchOutcome, FetchReason};
use crate::model::record::Record;
use crate::rules::harvest::merge::{Regime, has_followed};
use crate::rules::harvest::narrowing::is_more_open;
use crate::types::{
    ComplaintDocument, DetailCode, ErrorDocument, ErrorKind, PidAttribute, ServiceName,
    SystemMetadata,
};

/// A complaint that has failed this often is given up at the next error that the node answers with.
/// Metacat answers 500 for a pid that it does not know, and always will.
const MAX_FAILED_COMPLAINTS: u32 = 8;
/// The waits before each read of the node's record after a notice, which the node follows in the
/// background. They add up to three seconds.
const NOTICE_POLL_WAITS_MS: [u64; 6] = [20, 80, 200, 500, 800, 1400];

impl Job<'_> {
    /// Whether the node offers the storage or the replication service, and so is not read-only.
    fn takes_writes(&self) -> bool {
        let Some(member) = self.federation.member(&self.node()) else { return false };
        let offers = |service| member.node.version_of(service).is_some();
        offers(ServiceName::Storage) || offers(ServiceName::Replication)
    }

    /// Whether trying again could never help. An HTTP status without a DataONE error is final only
    /// at a read-only node, since a proxy may answer 404 during an outage.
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

    /// Sends a notice, and records whether the node needs another.
    pub(super) async fn notify(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let sent = record.meta.serial_version;
        let delivery = self.deliver_notice(&record).await;
        if delivery.is_ok() && self.is_at_metacat() {
            self.retry_failing_fetch().await?;
        }
        let needs_retry = match delivery {
            Ok(true) => false,
            Ok(false) => {
                // If our record has changed meanwhile, the node may have fetched the later version.
                let latest = self.record().await?;
                let is_unchanged = latest.is_some_and(|latest| latest.meta.serial_version == sent);
                if is_unchanged {
                    self.note_failure(&"the node accepted a notice, and did not follow it");
                }
                is_unchanged
            }
            Err(error) if self.is_final(&error) && !self.depends_on_notices(&record) => false,
            Err(error) => {
                let copy = record.copy_on(&self.node());
                let is_first_failure = copy.is_some_and(|copy| copy.failed_notices() == 0);
                if error.is(ErrorKind::NotFound) && is_first_failure {
                    self.order_check_of_copy().await?;
                }
                self.call_failed(error).await?;
                true
            }
        };
        let serial = if needs_retry { None } else { Some(sent) };
        self.change(Change::Notified { node: self.node(), serial }).await
    }

    /// Makes a failing fetch of this pid due at once. The node has just served its record, so the
    /// fetch need not wait out its back-off, and the change that it is for may be a closing.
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

    /// Gives false if the node accepted the notice and was not seen to follow it.
    ///
    /// Metacat accepts every notice and tries only once to follow it, so only its record tells what
    /// became of the notice. Other nodes are taken at their word, unless the object is private.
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
            return self
                .poll_record_until(record, |theirs| !is_more_open(theirs, &record.meta))
                .await;
        }
        let node = self.node();
        let follows = |theirs: &SystemMetadata| has_followed(&node, theirs, record);
        // The node may have followed the previous notice late, because it was busy making replicas.
        let is_repeat = record.copy_on(&node).is_some_and(|copy| copy.failed_notices() > 0);
        if is_repeat && follows(&self.read_back(record).await?) {
            return Ok(true);
        }
        self.client.system_metadata_changed(&record.meta).await?;
        self.poll_record_until(record, follows).await
    }

    /// Whether the node has different content under this pid. A notice would make the node put our
    /// record on that other object, and we would then take the object for a bad replica and delete
    /// it.
    async fn holds_another_object(&self, record: &Record) -> Result<bool, CallError> {
        let node = self.node();
        let is_proved = record.copy_on(&node).is_some_and(|copy| copy.verified.is_some());
        if is_proved || record.is_authority(&node) {
            return Ok(false);
        }
        Ok(!self.client.system_metadata(&self.pid).await?.has_content_of(&record.meta))
    }

    /// Reads the node's record a few times, until it is as expected. Gives false if it never is.
    pub(super) async fn poll_record_until(
        &self,
        ours: &Record,
        is_expected: impl Fn(&SystemMetadata) -> bool,
    ) -> Result<bool, CallError> {
        for wait in NOTICE_POLL_WAITS_MS {
            tokio::time::sleep(Duration::from_millis(wait)).await;
            if is_expected(&self.read_back(ours).await?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Sends the complaint about the pid's refusal, and records whether it must be sent again.
    pub(super) async fn complain(&mut self) -> JobResult {
        let node = self.node();
        let pid = self.pid.clone();
        let fetch_state =
            self.handle.store().read(move |view| view.fetch_state(&node, &pid)).await?;
        let Some(refusal) = fetch_state.refusal else { return Ok(()) };
        let document = ErrorDocument {
            error: ErrorKind::SynchronizationFailed.because(refusal.objection.detail),
            detail_code: DetailCode::SYNCHRONIZATION_FAILED,
            pid: Some(self.pid.clone()),
            node: Some(self.federation.cn.id.clone()),
        };
        let pid_attribute =
            if self.is_at_metacat() { PidAttribute::Pid } else { PidAttribute::Identifier };
        let message = ComplaintDocument { document, pid_attribute };
        let is_last_try =
            refusal.complaint.is_none_or(|retry| retry.failures >= MAX_FAILED_COMPLAINTS);
        let outcome = match self.client.synchronization_failed(&message).await {
            Ok(()) => FetchOutcome::Complained,
            // The complaint is given up, which is recorded like a delivery.
            Err(error) if self.is_final(&error) || (is_last_try && error.status().is_some()) => {
                FetchOutcome::Complained
            }
            Err(error) => {
                self.call_failed(error).await?;
                FetchOutcome::ComplaintFailed { wait: self.federation.first_wait() }
            }
        };
        Ok(self.handle.commit(Op::FinishFetch(self.fetch_result(None, outcome))).await?)
    }
}
