//! These jobs ask a node to make a replica, to serve as the source of one, or to delete its copy.
//!
//! A request is recorded before `replicate` is called, so a job that repeats after a crash knows that
//! the call may already have been made. A deletion cannot be undone, so the job first checks again
//! that the copy is ours and, unless the object itself was deleted, that it is bad and not the last.

use super::final_check::FinalCheck;
use super::{Job, JobResult};
use crate::actors::interrupted::Interrupted;
use crate::client::CallError;
use crate::model::change::{Change, Deletion, ReplicateAnswer};
use crate::model::record::{CopyState, Record, Stage};
use crate::rules::replication::placement::has_fresh_proof;
use crate::types::{ErrorKind, NodeId, SystemMetadata};

/// The source of the target's replica, if the request is recorded and its `replicate` call has no
/// recorded answer.
fn source_if_calling(record: &Record, target: &NodeId) -> Option<NodeId> {
    match &record.copy_on(target)?.state {
        CopyState::Requested { source, stage: Stage::Calling, .. } => Some(source.clone()),
        _ => None,
    }
}

fn targets_awaiting_briefing(record: &Record, briefed_source: &NodeId) -> Vec<NodeId> {
    let mut targets = Vec::new();
    for copy in &record.copies {
        if let CopyState::Requested { source, stage: Stage::Briefing, .. } = &copy.state
            && source == briefed_source
        {
            targets.push(copy.node.clone());
        }
    }
    targets
}

impl Job<'_> {
    /// Records the replica as requested, calls `replicate` on the node, and records the answer.
    pub(super) async fn request(&mut self) -> JobResult {
        let target = self.node();
        let earlier = self.record().await?;
        let is_repeat = earlier.is_some_and(|record| source_if_calling(&record, &target).is_some());
        self.change(Change::Request { target: target.clone() }).await?;
        let Some(record) = self.record().await? else { return Ok(()) };
        let Some(source) = source_if_calling(&record, &target) else { return Ok(()) };
        let answer = match self.client.replicate(&record.into_system_metadata(), &source).await {
            Ok(()) => ReplicateAnswer::Accepted,
            Err(error) if error.status() == Some(409) => ReplicateAnswer::Known,
            Err(CallError::HeldBack) if !is_repeat => {
                ReplicateAnswer::Unreached("the node could not be called".into())
            }
            Err(error) => {
                // After a crash the first call may have been accepted, whatever becomes of this one.
                let is_unknown = is_repeat
                    || matches!(error, CallError::Broken(_))
                    || error.status() == Some(504);
                let is_away = error.is_outage() || error == CallError::web_page();
                let cause = self.call_failed(error).await?;
                if is_unknown {
                    ReplicateAnswer::Unknown
                } else if is_away {
                    ReplicateAnswer::Unreached(cause)
                } else {
                    ReplicateAnswer::Refused(cause)
                }
            }
        };
        self.change(Change::Answered { target, answer }).await
    }

    /// Tells the source of a private object about the targets that will ask for it, by sending a
    /// notice. Metacat serves a private object only to the nodes in its own replica list.
    pub(super) async fn brief(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let source = self.node();
        let targets = targets_awaiting_briefing(&record, &source);
        let lists_targets = |theirs: &SystemMetadata| {
            targets.iter().all(|target| theirs.replicas.iter().any(|it| it.node == *target))
        };
        match self.client.system_metadata_changed(&record.meta).await {
            Ok(()) => {
                // This only gives the source time to follow. The requests go ahead in any case.
                let _ = self.poll_record_until(&record, lists_targets).await;
            }
            Err(error @ CallError::Unreachable(_)) => return Err(error.into()),
            // Not every source needs the notice, so the copy is still worth trying.
            Err(error) => {
                self.call_failed(error).await?;
            }
        }
        self.change(Change::Briefed { source, targets }).await
    }

    /// Deletes the node's copy if that is safe, and records what came of it.
    pub(super) async fn delete(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let deletion = match self.delete_if_safe(&record).await {
            Ok(deletion) => deletion,
            Err(Interrupted::Call(error)) if error.is(ErrorKind::NotFound) => Deletion::Done,
            Err(Interrupted::Call(error)) => {
                self.call_failed(error).await?;
                Deletion::Failed
            }
            Err(other) => return Err(other),
        };
        self.change(Change::DeletedFrom { node: self.node(), deletion }).await
    }

    async fn delete_if_safe(&self, record: &Record) -> JobResult<Deletion> {
        if let Some(called_off) = self.objection_to_deleting(record)? {
            return Ok(called_off);
        }
        // The node may hold somebody else's object under this identifier.
        let theirs = self.client.system_metadata(&self.pid).await?;
        let is_its_own = theirs.authority == Some(self.node()) && !record.deleted;
        if is_its_own || !theirs.has_content_of(&record.meta) {
            return Ok(given_up("the node holds an object of its own under this identifier"));
        }
        if !record.deleted
            && let Some(called_off) = self.objection_after_final_check(record).await?
        {
            return Ok(called_off);
        }
        match self.client.delete(&self.pid).await {
            Ok(()) => Ok(Deletion::Done),
            Err(error) if cannot_delete(&error) => Ok(put_off("the node cannot delete objects")),
            Err(error) => Err(error.into()),
        }
    }

    /// Checks a bad replica once more. Gives `None` only if the deletion may go ahead.
    async fn objection_after_final_check(&self, record: &Record) -> JobResult<Option<Deletion>> {
        match self.final_check(record).await? {
            FinalCheck::Sound(finding) => {
                let deletion = put_off("it turned out to be sound");
                let called_off =
                    Change::DeletedFrom { node: self.node(), deletion: deletion.clone() };
                self.change(called_off).await?;
                self.change(Change::Checked { node: self.node(), finding }).await?;
                Ok(Some(deletion))
            }
            FinalCheck::Bad | FinalCheck::Inconclusive if self.is_at_metacat() => {
                Ok(Some(given_up("it is bad, and Metacat takes no new copy of what it deletes")))
            }
            FinalCheck::Inconclusive => {
                Ok(Some(put_off("it cannot be checked beyond doubt, so it is not deleted")))
            }
            FinalCheck::Bad => {
                // The download may have taken long, and the good copy may have failed meanwhile.
                let latest = self.record().await?.ok_or(CallError::HeldBack)?;
                Ok(self.objection_to_deleting(&latest)?)
            }
        }
    }

    /// Calls the deletion off unless the object was deleted or another copy is freshly proved good.
    /// If the copy is not marked for deletion at all, the error `HeldBack` ends the job with no
    /// outcome.
    fn objection_to_deleting(&self, record: &Record) -> Result<Option<Deletion>, CallError> {
        let copy = match record.copy_on(&self.node()) {
            Some(copy) if matches!(copy.state, CopyState::Deleting(_)) => copy,
            _ => return Err(CallError::HeldBack),
        };
        if record.deleted || has_fresh_proof(record, copy, &self.federation) {
            return Ok(None);
        }
        Ok(Some(put_off("it is bad, and stays until another copy is verified")))
    }
}

/// Whether a node that answers `delete` like this does not offer the call.
fn cannot_delete(error: &CallError) -> bool {
    matches!(error.status(), Some(405 | 501)) || error.is(ErrorKind::NotImplemented)
}

/// The deletion is called off for now.
fn put_off(cause: &str) -> Deletion {
    Deletion::CalledOff { cause: cause.into(), for_good: false }
}

/// The deletion is called off for good.
fn given_up(cause: &str) -> Deletion {
    Deletion::CalledOff { cause: cause.into(), for_good: true }
}
