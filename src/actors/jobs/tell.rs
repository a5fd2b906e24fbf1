//! Telling a node that a record changed, or that one of its own was refused.

use super::{Job, Step};
use crate::client::CallError;
use crate::rules::change::Change;
use crate::rules::intake::Outcome;
use crate::store::Op;
use crate::types::{ErrorDocument, ErrorKind, ServiceName};

/// Metacat answers 500 for a pid that it does not know, and always will.
const MOST_FAILED_COMPLAINTS: u32 = 8;

impl Job<'_> {
    /// Whether trying again could never help. A bare 404 may come from a proxy during an outage.
    fn is_final(&self, error: &CallError) -> bool {
        let takes_writes = self.world.member(&self.node()).is_some_and(|member| {
            [ServiceName::Storage, ServiceName::Replication]
                .iter()
                .any(|it| member.node.version_of(*it).is_some())
        });
        error.is(ErrorKind::NotFound)
            || error.is(ErrorKind::NotImplemented)
            || (!takes_writes && matches!(error.status(), Some(404 | 405 | 501)))
    }

    pub(super) async fn notify(&mut self) -> Step {
        let Some(record) = self.record().await? else { return Ok(()) };
        let serial = match self.client.system_metadata_changed(&record.meta).await {
            Err(error) if !self.is_final(&error) => self.failed(error).await.map(|_| None)?,
            _ => Some(record.meta.serial_version),
        };
        self.change(Change::Notified { node: self.node(), serial }).await
    }

    pub(super) async fn complain(&mut self) -> Step {
        let (node, pid) = (self.node(), self.pid.clone());
        let Some(refusal) =
            self.line.hub.store.read(move |view| view.intake(&node, &pid)).await?.refusal
        else {
            return Ok(());
        };
        let message = ErrorDocument {
            error: ErrorKind::SynchronizationFailed.because(refusal.objection.detail),
            detail_code: "6001".into(),
            pid: Some(self.pid.clone()),
            node: Some(self.world.cn.id.clone()),
        };
        let is_last_try =
            refusal.complaint.is_none_or(|retry| retry.failures >= MOST_FAILED_COMPLAINTS);
        let outcome = match self.client.synchronization_failed(&message).await {
            Err(error) if !self.is_final(&error) && (!is_last_try || error.status().is_none()) => {
                self.failed(error)
                    .await
                    .map(|_| Outcome::ComplaintFailed { wait: self.world.first_wait() })?
            }
            _ => Outcome::Complained,
        };
        Ok(self.line.commit(Op::Settle(self.settlement(None, outcome))).await?)
    }
}
