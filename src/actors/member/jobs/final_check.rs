//! This is the last check of a bad replica, just before it would be deleted.
//!
//! It downloads the bytes and then asks the node for its checksum, because either alone can be
//! wrong. `rules/replication/deletion.rs` judges the two together. Unlike the download of an
//! ordinary check, this one reads on past the recorded size, since the node's checksum is that of
//! all the bytes it has.

use super::Job;
use crate::client::CallError;
use crate::model::change::Finding;
use crate::model::record::Record;
use crate::rules::replication::deletion::{DownloadMismatch, NodeChecksum, is_bad_beyond_doubt};
use crate::types::{Algorithm, Checksum, ErrorKind, SystemMetadata};

/// A file that has grown by more than this is not read to its end.
const MAX_EXCESS_BYTES: u64 = 16 << 20;

pub(super) enum FinalCheck {
    /// The bytes match the record after all.
    Sound(Finding),
    /// The replica is bad or missing beyond doubt.
    Bad,
    Inconclusive,
}

/// A download, as far as it came.
struct Received {
    size: u64,
    checksum: Checksum,
    /// The MD5 of the same bytes, to compare with a node that lacks the object's own algorithm.
    md5: Checksum,
}

impl Job<'_> {
    /// The only error is a call that the gate held back. Any other failure is weighed as evidence.
    pub(super) async fn final_check(&self, record: &Record) -> Result<FinalCheck, CallError> {
        let meta = &record.meta;
        let received = match self.receive(meta).await {
            Ok(received) => Some(received),
            Err(error) if error.is(ErrorKind::NotFound) => None,
            Err(CallError::HeldBack) => return Err(CallError::HeldBack),
            Err(_) => return Ok(FinalCheck::Inconclusive),
        };
        let download = match &received {
            Some(Received { size, checksum, .. }) if *size == meta.size => {
                if *checksum == meta.checksum {
                    let finding = Finding::Checksum { found: checksum.clone(), downloaded: true };
                    return Ok(FinalCheck::Sound(finding));
                }
                DownloadMismatch::WrongBytes
            }
            _ => DownloadMismatch::Ambiguous,
        };
        let node_checksum = self.node_checksum(meta, received.as_ref()).await?;
        let failed_checks = record.copy_on(&self.node()).map_or(0, |copy| copy.failures);
        let is_bad = is_bad_beyond_doubt(download, node_checksum, failed_checks);
        Ok(if is_bad { FinalCheck::Bad } else { FinalCheck::Inconclusive })
    }

    /// Downloads the object, and tells whether it is too short and the node's checksum agrees.
    pub(super) async fn node_confirms_truncation(&self, meta: &SystemMetadata) -> bool {
        let Ok(received) = self.receive(meta).await else { return false };
        received.size < meta.size
            && self.node_checksum(meta, Some(&received)).await == Ok(NodeChecksum::Agrees)
    }

    /// Downloads and hashes whatever the node serves for the pid.
    async fn receive(&self, meta: &SystemMetadata) -> Result<Received, CallError> {
        let algorithm = &meta.checksum.algorithm;
        let Some((mut hasher, mut md5)) = algorithm.hasher().zip(Algorithm::Md5.hasher()) else {
            return Err(CallError::Malformed(format!("{algorithm} cannot be computed here")));
        };
        let mut reply = self.client.object(&self.pid).await?;
        let mut size = 0;
        // A download that breaks off is hashed as far as it came, which for a truncated file is all
        // of it.
        while let Ok(Some(bytes)) = reply.chunk().await {
            hasher.update(&bytes);
            md5.update(&bytes);
            size += bytes.len() as u64;
            if size > meta.size.saturating_add(MAX_EXCESS_BYTES) {
                return Err(CallError::Malformed("it is far longer than its record says".into()));
            }
        }
        Ok(Received { size, checksum: hasher.finish(), md5: md5.finish() })
    }

    /// Asks for the node's checksum, and compares it with the download. `received` is absent if the
    /// download gave NotFound.
    async fn node_checksum(
        &self,
        meta: &SystemMetadata,
        received: Option<&Received>,
    ) -> Result<NodeChecksum, CallError> {
        let algorithm = &meta.checksum.algorithm;
        let mut answer = self.client.checksum(&self.pid, algorithm, meta.size).await;
        // Not every node that lacks an algorithm says so, and some give a general error.
        let may_lack_algorithm = answer.as_ref().is_err_and(|error| !error.is(ErrorKind::NotFound));
        if may_lack_algorithm && *algorithm != Algorithm::Md5 {
            answer = self.client.checksum(&self.pid, &Algorithm::Md5, meta.size).await;
        }
        Ok(match (answer, received) {
            (Ok(theirs), Some(ours)) if theirs == ours.checksum || theirs == ours.md5 => {
                NodeChecksum::Agrees
            }
            (Err(error), None) if error.is(ErrorKind::NotFound) => NodeChecksum::Agrees,
            (Err(CallError::HeldBack), _) => return Err(CallError::HeldBack),
            (Err(error), _) if lacks_algorithm(&error) => NodeChecksum::CannotCompute,
            _ => NodeChecksum::DoesNotAgree,
        })
    }
}

/// Whether a node that answers `getChecksum` like this cannot compute what it was asked for.
pub(super) fn lacks_algorithm(error: &CallError) -> bool {
    matches!(error.status(), Some(400 | 501))
}
