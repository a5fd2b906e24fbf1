//! This job checks a copy, either by asking the node for its checksum or by downloading and hashing
//! the bytes. It only reports a `Finding`. What that means for the copy is for
//! `rules/audit/verdict.rs`.

use super::final_check::lacks_algorithm;
use super::{Job, JobResult};
use crate::actors::documents::wrong_size;
use crate::client::{CallError, Digest};
use crate::model::change::{Change, Finding};
use crate::model::record::{ObjectCopy, Record};
use crate::model::work::Lane;
use crate::rules::audit::verdict::{counts_for_node, is_last_copy_in_drain, needs_download};
use crate::types::{Algorithm, Checksum, ErrorKind, SystemMetadata};

impl Job<'_> {
    /// Checks the node's copy, and has the finding recorded.
    pub(super) async fn check(&mut self, lane: Lane) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let Some(copy) = record.copy_on(&self.node()) else { return Ok(()) };
        // While a routine check waited, the copy may have been given up and requested anew.
        if lane == Lane::Audit && !copy.is_on_node() {
            return Ok(());
        }
        let finding = match self.examine(&record.meta, copy).await {
            Ok(finding) => finding,
            Err(error) if error.is(ErrorKind::NotFound) => {
                match self.account_for_loss(&record, copy).await? {
                    Finding::Missing => self.confirm_loss_for_drain(&record, copy).await?,
                    other => other,
                }
            }
            Err(CallError::HeldBack)
                if lane == Lane::Deadline && self.handle.gate.breaker().is_open() =>
            {
                Finding::Outage("the node is down".into())
            }
            Err(error) => {
                let is_unreachable = matches!(error, CallError::Unreachable(_));
                let cause = self.call_failed(error).await?;
                // Only a node that answers a ping can be blamed for one copy.
                let is_up = !is_unreachable && self.client.ping().await.is_ok();
                if is_up { Finding::Unanswered(cause) } else { Finding::Outage(cause) }
            }
        };
        let passed = counts_for_node(copy, &finding, &record);
        self.change(Change::Checked { node: self.node(), finding }).await?;
        // The check counts for or against the node only once it is recorded. One that was not
        // recorded is made again, and would count twice.
        self.report.check_passed = passed;
        Ok(())
    }

    /// A drain gives up on an object whose last copy is gone. The NotFound for the download may
    /// have been wrong, so such a copy counts as `Gone` only if the node's listing lacks it too.
    async fn confirm_loss_for_drain(
        &mut self,
        record: &Record,
        copy: &ObjectCopy,
    ) -> JobResult<Finding> {
        if !is_last_copy_in_drain(copy, record, &self.federation) {
            return Ok(Finding::Missing);
        }
        let page_size = self.federation.settings.harvest.page_size.get();
        Ok(match self.client.may_list(&self.pid, page_size).await {
            Ok(false) => Finding::Gone,
            Ok(true) => Finding::Missing,
            Err(error) => Finding::Unanswered(self.call_failed(error).await?),
        })
    }

    /// Finds out a copy's checksum. It asks the node, and downloads the bytes if the rules call for
    /// that or the node's answer settles nothing.
    pub(super) async fn examine(
        &self,
        meta: &SystemMetadata,
        copy: &ObjectCopy,
    ) -> Result<Finding, CallError> {
        let algorithm = &meta.checksum.algorithm;
        let Some(digest) = Digest::for_object(meta) else {
            return self.ask_for_checksum(meta).await;
        };
        if needs_download(copy, &self.federation) {
            return self.download_or_ask(digest, meta).await;
        }
        let error = match self.ask_for_checksum(meta).await {
            Ok(finding) => return Ok(finding),
            Err(error) => error,
        };
        // GMN answers 400 to an algorithm that it lacks, and Metacat 500.
        let is_optional = !matches!(algorithm, Algorithm::Md5 | Algorithm::Sha1);
        let may_lack_algorithm =
            lacks_algorithm(&error) || (is_optional && error.status() == Some(500));
        // A loss is believed only when a second method confirms it.
        let may_be_lost = error.is(ErrorKind::NotFound) && !copy.is_under_way();
        if matches!(error, CallError::Malformed(_)) || may_lack_algorithm || may_be_lost {
            return self.download_and_hash(digest, meta).await;
        }
        Err(error)
    }

    async fn ask_for_checksum(&self, meta: &SystemMetadata) -> Result<Finding, CallError> {
        let found = self.client.checksum(&self.pid, &meta.checksum.algorithm, meta.size).await?;
        if found.algorithm != meta.checksum.algorithm {
            return Err(CallError::Malformed(format!(
                "the node gives {} when asked for {}",
                found.algorithm, meta.checksum.algorithm
            )));
        }
        Ok(Finding::Checksum { found, downloaded: false })
    }

    /// Downloads the copy, and asks for its checksum if a web page arrives instead. That may be a
    /// maintenance page, or what really lies in the object's file, and only the node's checksum
    /// tells the two apart.
    async fn download_or_ask(
        &self,
        digest: Digest,
        meta: &SystemMetadata,
    ) -> Result<Finding, CallError> {
        let outcome = self.download_and_hash(digest, meta).await;
        if outcome == Err(CallError::web_page())
            && let Ok(Finding::Checksum { found, downloaded }) = self.ask_for_checksum(meta).await
            && found != meta.checksum
        {
            return Ok(Finding::Checksum { found, downloaded });
        }
        outcome
    }

    async fn download_and_hash(
        &self,
        mut digest: Digest,
        meta: &SystemMetadata,
    ) -> Result<Finding, CallError> {
        let mut reply = self.client.object(&self.pid).await?;
        let broken_off = loop {
            match reply.chunk().await {
                Ok(Some(bytes)) if digest.update(&bytes) => {}
                // More bytes have arrived than the object should have.
                Ok(Some(_)) => return wrong_size(&reply, None),
                Ok(None) => break None,
                Err(error) => break Some(error),
            }
        };
        let (found, has_right_size) = digest.finish();
        let Some(error) = broken_off else {
            if has_right_size {
                return Ok(Finding::Checksum { found, downloaded: true });
            }
            return wrong_size(&reply, Some(found));
        };
        // The reply holds one of the node's connections, which the next call may need.
        drop(reply);
        if !has_right_size && self.is_all_that_the_node_has(&found, meta).await {
            return Ok(Finding::WrongSize(Some(found)));
        }
        Err(error)
    }

    /// Whether a download broke off because the node's file is truncated.
    ///
    /// GMN announces the recorded size for a truncated file, so its download breaks off. A download
    /// over a bad connection does too, but then the node's checksum is not that of the part which
    /// arrived.
    async fn is_all_that_the_node_has(&self, arrived: &Checksum, meta: &SystemMetadata) -> bool {
        match self.ask_for_checksum(meta).await {
            Ok(Finding::Checksum { found, .. }) => found == *arrived,
            Err(error) if lacks_algorithm(&error) => self.node_confirms_truncation(meta).await,
            _ => false,
        }
    }
}
