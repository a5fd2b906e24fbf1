//! Asking a node to make a copy, or to delete one.

use super::{Job, Step};
use crate::client::CallError;
use crate::rules::change::Change;
use crate::rules::copies::{Answer, Deletion};
use crate::rules::placement::has_fresh_proof;
use crate::rules::record::{CopyState, Record, Stage};
use crate::types::{ErrorKind, NodeId, SystemMetadata};

fn source_if_calling(record: &Record, target: &NodeId) -> Option<NodeId> {
    match &record.copy_on(target)?.state {
        CopyState::Requested { source, stage: Stage::Calling, .. } => Some(source.clone()),
        _ => None,
    }
}

impl Job<'_> {
    pub(super) async fn request(&mut self) -> Step {
        let target = self.node();
        let is_repeat = self
            .record()
            .await?
            .is_some_and(|record| source_if_calling(&record, &target).is_some());
        self.change(Change::Request { target: target.clone() }).await?;
        let Some(record) = self.record().await? else { return Ok(()) };
        let Some(source) = source_if_calling(&record, &target) else { return Ok(()) };
        let answer = match self.client.replicate(&record.into_system_metadata(), &source).await {
            Ok(()) => Answer::Accepted,
            Err(error) if error.status() == Some(409) => Answer::Known,
            Err(CallError::HeldBack) if !is_repeat => {
                Answer::Refused("the node could not be called".into())
            }
            Err(error) => {
                // After a crash the first call may have been accepted, whatever becomes of this one.
                let is_unknown = is_repeat
                    || matches!(error, CallError::Broken(_))
                    || error.status() == Some(504);
                let cause = self.failed(error).await?;
                if is_unknown { Answer::Unknown } else { Answer::Refused(cause) }
            }
        };
        self.change(Change::Answered { target, answer }).await
    }

    /// Metacat serves a private object only to nodes in its own replica list.
    pub(super) async fn brief(&mut self) -> Step {
        let Some(record) = self.record().await? else { return Ok(()) };
        let source = self.node();
        let is_waiting = |state: &CopyState| matches!(state, CopyState::Requested { source: from, stage: Stage::Briefing, .. } if *from == source);
        let targets: Vec<NodeId> = record
            .copies
            .iter()
            .filter(|it| is_waiting(&it.state))
            .map(|it| it.node.clone())
            .collect();
        let lists_them = |theirs: &SystemMetadata| {
            targets.iter().all(|target| theirs.replicas.iter().any(|it| it.node == *target))
        };
        match self.client.system_metadata_changed(&record.meta).await {
            Ok(()) => drop(self.comes_to_show(lists_them).await),
            Err(error) if error.is_outage() => return Err(error.into()),
            // Not every source needs the notice, so the copy is still worth trying.
            Err(error) => drop(self.failed(error).await?),
        }
        self.change(Change::Briefed { source, targets }).await
    }

    pub(super) async fn delete(&mut self) -> Step {
        let Some(record) = self.record().await? else { return Ok(()) };
        let deletion = match self.delete_if_safe(&record).await {
            Ok(deletion) => deletion,
            Err(error) if error.is(ErrorKind::NotFound) => Deletion::Done,
            Err(error)
                if matches!(error.status(), Some(405 | 501))
                    || error.is(ErrorKind::NotImplemented) =>
            {
                Deletion::CalledOff {
                    cause: "the node cannot delete objects".into(),
                    for_good: true,
                }
            }
            Err(error) => self.failed(error).await.map(|_| Deletion::Failed)?,
        };
        self.change(Change::DeletedFrom { node: self.node(), deletion }).await
    }

    async fn delete_if_safe(&self, record: &Record) -> Result<Deletion, CallError> {
        let node = self.node();
        let call_off =
            |cause: &str, for_good| Ok(Deletion::CalledOff { cause: cause.into(), for_good });
        let Some(copy) =
            record.copy_on(&node).filter(|copy| matches!(copy.state, CopyState::Deleting(_)))
        else {
            return Err(CallError::HeldBack);
        };
        if !record.deleted && !has_fresh_proof(record, copy, &self.world) {
            return call_off("it is bad, and stays until another copy is verified", false);
        }
        // The node may hold somebody else's object under this identifier.
        let (theirs, ours) = (self.client.system_metadata(&self.pid).await?, &record.meta);
        let is_its_own = theirs.authority.as_ref() == Some(&node) && !record.deleted;
        if is_its_own || !theirs.has_content_of(ours) {
            return call_off("the node holds an object of its own under this identifier", true);
        }
        if self.is_at_metacat() && !record.deleted {
            return call_off("it is bad, and Metacat takes no new copy of what it deletes", true);
        }
        self.client.delete(&self.pid).await.map(|()| Deletion::Done)
    }
}
