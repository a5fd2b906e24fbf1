//! Checking a copy: by the node's own checksum, or by reading the bytes.

use super::{Job, Step};
use crate::actors::spool::wrong_size;
use crate::client::{CallError, Digest};
use crate::rules::change::Change;
use crate::rules::record::{ObjectCopy, Record};
use crate::rules::verdict::{Finding, bears_on_the_node, needs_download};
use crate::rules::work::Lane;
use crate::types::{Algorithm, ErrorKind, SystemMetadata};

/// A node that repeats a stored checksum never admits to rot. Its bytes must then be wrong at this many
/// looks, which the default back-off spreads over an hour.
const LOOKS_AGAINST_THE_NODES_WORD: u32 = 7;
/// A file that has grown by more than this is not read to its end.
const MAX_EXCESS_BYTES: u64 = 16 << 20;

pub(super) enum LastLook {
    Sound(Finding),
    Bad,
    Inconclusive,
}

impl Job<'_> {
    pub(super) async fn check(&mut self, lane: Lane) -> Step {
        let Some(record) = self.record().await? else { return Ok(()) };
        // A routine check may have waited while the copy was given up and requested anew.
        let copy = record.copy_on(&self.node()).filter(|it| lane != Lane::Audit || it.is_on_node());
        let Some(copy) = copy else { return Ok(()) };
        let finding = match self.examine(&record.meta, copy).await {
            Ok(finding) => finding,
            Err(error) if error.is(ErrorKind::NotFound) => {
                self.account_for_loss(&record, copy).await?
            }
            Err(CallError::HeldBack)
                if lane == Lane::Deadline && self.line.gate.breaker().is_open() =>
            {
                Finding::Outage("the node is down".into())
            }
            Err(error) => {
                let is_unreachable = matches!(error, CallError::Unreachable(_));
                let cause = self.failed(error).await?;
                // Only a node that answers a ping can be blamed for one copy.
                let is_up = !is_unreachable && self.client.ping().await.is_ok();
                if is_up { Finding::Unanswered(cause) } else { Finding::Outage(cause) }
            }
        };
        let passed = bears_on_the_node(copy, &finding, &record);
        self.change(Change::Checked { node: self.node(), finding }).await?;
        // Only now, since a check that was not recorded is made again.
        self.done.check_passed = passed;
        Ok(())
    }

    pub(super) async fn examine(
        &self,
        meta: &SystemMetadata,
        copy: &ObjectCopy,
    ) -> Result<Finding, CallError> {
        let algorithm = &meta.checksum.algorithm;
        let Some(digest) = Digest::for_object(meta) else {
            return self.ask_for_checksum(meta).await;
        };
        if needs_download(copy, &self.world) {
            return self.read_or_ask(digest, meta).await;
        }
        // GMN answers 400 to an algorithm that it lacks, and Metacat 500.
        let is_optional = !matches!(algorithm, Algorithm::Md5 | Algorithm::Sha1);
        match self.ask_for_checksum(meta).await {
            Err(CallError::Malformed(_)) => self.read(digest).await,
            Err(error) if matches!(error.status(), Some(400 | 501)) => self.read(digest).await,
            Err(error) if is_optional && error.status() == Some(500) => self.read(digest).await,
            // A loss is believed only when a second method confirms it.
            Err(error) if error.is(ErrorKind::NotFound) && !copy.is_under_way() => {
                self.read(digest).await
            }
            other => other,
        }
    }

    pub(super) async fn ask_for_checksum(
        &self,
        meta: &SystemMetadata,
    ) -> Result<Finding, CallError> {
        let found = self.client.checksum(&self.pid, &meta.checksum.algorithm, meta.size).await?;
        if found.algorithm != meta.checksum.algorithm {
            return Err(CallError::Malformed(format!(
                "the node gives {} when asked for {}",
                found.algorithm, meta.checksum.algorithm
            )));
        }
        Ok(Finding::Checksum { found, downloaded: false })
    }

    /// A web page may be a maintenance notice, or what really lies in the object's file. Only the
    /// node's checksum tells them apart.
    async fn read_or_ask(
        &self,
        digest: Digest,
        meta: &SystemMetadata,
    ) -> Result<Finding, CallError> {
        let outcome = self.read(digest).await;
        if outcome == Err(CallError::web_page())
            && let Ok(Finding::Checksum { found, downloaded }) = self.ask_for_checksum(meta).await
            && found != meta.checksum
        {
            return Ok(Finding::Checksum { found, downloaded });
        }
        outcome
    }

    async fn read(&self, mut digest: Digest) -> Result<Finding, CallError> {
        let mut reply = self.client.object(&self.pid).await?;
        while let Some(bytes) = reply.chunk().await? {
            if !digest.update(&bytes) {
                return wrong_size(&reply, None);
            }
        }
        match digest.finish() {
            (found, true) => Ok(Finding::Checksum { found, downloaded: true }),
            (found, false) => wrong_size(&reply, Some(found)),
        }
    }

    /// The last look at a bad replica, just before it would be deleted: its bytes, and its node's checksum.
    pub(super) async fn last_look(&self, record: &Record) -> Result<LastLook, CallError> {
        let meta = &record.meta;
        let Some(digest) = Digest::for_object(meta) else { return Ok(LastLook::Inconclusive) };
        let has_wrong_bytes = match self.read(digest).await {
            Ok(Finding::Checksum { found, downloaded }) if found == meta.checksum => {
                return Ok(LastLook::Sound(Finding::Checksum { found, downloaded }));
            }
            Ok(Finding::Checksum { .. }) => true,
            // A reply that is cut short or is another object's looks just like these.
            Ok(_) => false,
            Err(error) if error.is(ErrorKind::NotFound) || error == CallError::web_page() => false,
            Err(CallError::HeldBack) => return Err(CallError::HeldBack),
            Err(CallError::Broken(_)) => return self.last_look_at_broken_download(meta).await,
            Err(_) => return Ok(LastLook::Inconclusive),
        };
        let failures = record.copy_on(&self.node()).map_or(0, |copy| copy.failures);
        let is_bad = match self.ask_for_checksum(meta).await {
            Ok(Finding::Checksum { found, .. }) if found != meta.checksum => true,
            Err(error) if error.is(ErrorKind::NotFound) => true,
            Err(CallError::HeldBack) => return Err(CallError::HeldBack),
            Ok(_) => has_wrong_bytes && failures >= LOOKS_AGAINST_THE_NODES_WORD,
            Err(error) if !has_wrong_bytes && matches!(error.status(), Some(400 | 501)) => {
                self.node_confirms_wrong_size(meta).await.unwrap_or(false)
            }
            Err(_) => has_wrong_bytes,
        };
        Ok(if is_bad { LastLook::Bad } else { LastLook::Inconclusive })
    }

    /// GMN announces the recorded size for a truncated file, so its download breaks off. So does one over
    /// a bad link, and only a wrong checksum from the node tells the two apart.
    async fn last_look_at_broken_download(
        &self,
        meta: &SystemMetadata,
    ) -> Result<LastLook, CallError> {
        match self.ask_for_checksum(meta).await {
            Ok(Finding::Checksum { found, .. }) if found != meta.checksum => Ok(LastLook::Bad),
            Err(CallError::HeldBack) => Err(CallError::HeldBack),
            _ => Ok(LastLook::Inconclusive),
        }
    }

    /// For a node that lacks the object's algorithm: whether its MD5 is that of a download of the wrong size.
    async fn node_confirms_wrong_size(&self, meta: &SystemMetadata) -> Result<bool, CallError> {
        let Some(mut hasher) = Algorithm::Md5.hasher() else { return Ok(false) };
        let mut reply = self.client.object(&self.pid).await?;
        let mut size = 0;
        while let Some(bytes) = reply.chunk().await? {
            hasher.update(&bytes);
            size += bytes.len() as u64;
            if size > meta.size.saturating_add(MAX_EXCESS_BYTES) {
                return Ok(false);
            }
        }
        let theirs = self.client.checksum(&self.pid, &Algorithm::Md5, meta.size).await?;
        Ok(size != meta.size && theirs == hasher.finish())
    }
}
