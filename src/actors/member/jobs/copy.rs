//! Asking a node to make a copy, or to delete one.

use super::final_check::FinalCheck;
use super::{Job, JobResult};
use crate::actors::interrupted::Interrupted;
use crate::client::CallError;
use crate::model::change::{Change, Deletion, ReplicateAnswer};
use crate::model::record::{CopyState, Record, Stage};
use crate::rules::replication::placement::has_fresh_proof;
use crate::types::{ErrorKind, NodeId, SystemMetadata};

fn source_if_calling(record: &Record, target: &NodeId) -> Option<NodeId> {
    match &record.copy_on(target)?.state {
        CopyState::Requested { source, stage: Stage::Calling, .. } => Some(source.clone()),
        _ => None,
    }
}

impl Job<'_> {
    pub(super) async fn request(&mut self) -> JobResult {
        let target = self.node();
        let is_repeat = self
            .record()
            .await?
            .is_some_and(|record| source_if_calling(&record, &target).is_some());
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
                let cause = self.failed(error).await?;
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

    /// Metacat serves a private object only to nodes in its own replica list.
    pub(super) async fn brief(&mut self) -> JobResult {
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
            Ok(()) => drop(self.poll_record_until(lists_them).await),
            Err(error @ CallError::Unreachable(_)) => return Err(error.into()),
            // Not every source needs the notice, so the copy is still worth trying.
            Err(error) => drop(self.failed(error).await?),
        }
        self.change(Change::Briefed { source, targets }).await
    }

    pub(super) async fn delete(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        let deletion = match self.delete_if_safe(&record).await {
            Ok(deletion) => deletion,
            Err(Interrupted::Call(error)) if error.is(ErrorKind::NotFound) => Deletion::Done,
            Err(Interrupted::Call(error)) => self.failed(error).await.map(|_| Deletion::Failed)?,
            Err(other) => return Err(other),
        };
        self.change(Change::DeletedFrom { node: self.node(), deletion }).await
    }

    async fn delete_if_safe(&self, record: &Record) -> JobResult<Deletion> {
        let node = self.node();
        if let Some(called_off) = self.objection_to_deleting(record)? {
            return Ok(called_off);
        }
        // The node may hold somebody else's object under this identifier.
        let (theirs, ours) = (self.client.system_metadata(&self.pid).await?, &record.meta);
        let is_its_own = theirs.authority.as_ref() == Some(&node) && !record.deleted;
        if is_its_own || !theirs.has_content_of(ours) {
            return Ok(given_up("the node holds an object of its own under this identifier"));
        }
        if !record.deleted {
            match self.final_check(record).await? {
                FinalCheck::Sound(finding) => {
                    let deletion = put_off("it turned out to be sound");
                    self.change(Change::DeletedFrom {
                        node: node.clone(),
                        deletion: deletion.clone(),
                    })
                    .await?;
                    self.change(Change::Checked { node, finding }).await?;
                    return Ok(deletion);
                }
                _ if self.is_at_metacat() => {
                    return Ok(given_up(
                        "it is bad, and Metacat takes no new copy of what it deletes",
                    ));
                }
                FinalCheck::Inconclusive => {
                    return Ok(put_off("it cannot be checked beyond doubt, so it is not deleted"));
                }
                FinalCheck::Bad => {}
            }
            // Reading it may have taken long, and the good copy may have failed meanwhile.
            let latest = self.record().await?.ok_or(CallError::HeldBack)?;
            if let Some(called_off) = self.objection_to_deleting(&latest)? {
                return Ok(called_off);
            }
        }
        match self.client.delete(&self.pid).await {
            Err(error)
                if matches!(error.status(), Some(405 | 501))
                    || error.is(ErrorKind::NotImplemented) =>
            {
                Ok(put_off("the node cannot delete objects"))
            }
            outcome => Ok(outcome.map(|()| Deletion::Done)?),
        }
    }

    fn objection_to_deleting(&self, record: &Record) -> Result<Option<Deletion>, CallError> {
        let copy =
            record.copy_on(&self.node()).filter(|it| matches!(it.state, CopyState::Deleting(_)));
        let copy = copy.ok_or(CallError::HeldBack)?;
        let is_safe = record.deleted || has_fresh_proof(record, copy, &self.federation);
        Ok((!is_safe).then(|| put_off("it is bad, and stays until another copy is verified")))
    }
}

fn put_off(cause: &str) -> Deletion {
    Deletion::CalledOff { cause: cause.into(), for_good: false }
}

fn given_up(cause: &str) -> Deletion {
    Deletion::CalledOff { cause: cause.into(), for_good: true }
}
