//! Fetching a record, and the bytes of a document.

use super::{Interrupted, Job, Step};
use crate::actors::Failure;
use crate::actors::spool::{Download, download};
use crate::client::CallError;
use crate::rules::change::{Change, Denial, decide};
use crate::rules::intake::{Fetch, Objection, Outcome};
use crate::rules::problem::Cause;
use crate::rules::record::{CheckReason, Record};
use crate::rules::take_in::Harvested;
use crate::rules::verdict::Finding;
use crate::store::{Op, Settlement};
use crate::types::ErrorKind;

impl Job<'_> {
    pub(super) fn settlement(&self, generation: Option<u64>, outcome: Outcome) -> Settlement {
        Settlement { node: self.node(), pid: self.pid.clone(), generation, outcome }
    }

    pub(super) async fn fetch(&mut self) -> Step {
        let (store, node, pid) = (&self.line.hub.store, &self.line.fence.node, &self.pid);
        let read = store.look_up(|view| Ok((view.intake(node, pid)?.fetch, view.record(pid)?)));
        let (Some(fetch), known) = read.await? else { return Ok(()) };
        let wait = self.world.first_wait();
        let outcome = match self.take_in(&fetch, known.as_ref()).await {
            Ok(None) => return Ok(()),
            Ok(Some(outcome)) => outcome,
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(objection)))) => {
                Outcome::Refused(objection)
            }
            Err(Interrupted::Here(failure)) => return Err(failure.into()),
            Err(Interrupted::Call(CallError::Malformed(flaw))) => {
                Outcome::Refused(Objection::new(Cause::InvalidRecord, flaw))
            }
            Err(Interrupted::Call(error)) if error.is(ErrorKind::NotFound) => {
                if known.is_some() {
                    self.change(Change::Check {
                        node: Some(self.node()),
                        reason: CheckReason::Unlisted,
                    })
                    .await?;
                }
                Outcome::NotFound { wait }
            }
            Err(Interrupted::Call(error)) => {
                Outcome::Failed { error: self.failed(error).await?, wait }
            }
        };
        Ok(self.line.commit(Op::Settle(self.settlement(Some(fetch.generation), outcome))).await?)
    }

    /// No outcome if the fetch was settled together with the record.
    async fn take_in(&self, fetch: &Fetch, known: Option<&Record>) -> Step<Option<Outcome>> {
        let (node, meta) = (self.node(), self.client.system_metadata(&self.pid).await?);
        let may_refer = known.is_none() && !fetch.referred && fetch.awaited_by.is_none();
        let authority = meta
            .authority
            .clone()
            .filter(|it| *it != node && self.world.member(it).is_some_and(|it| it.is_up()));
        if let Some(authority) = authority.filter(|_| may_refer) {
            return Ok(Some(Outcome::Referred { authority, wait: self.world.first_wait() }));
        }
        let (mut document, mut last_chunk) = (None, None);
        if known.is_none() && self.world.keeps_document(&meta) {
            match download(&self.line.hub, &self.client, &meta).await? {
                Download::Sound(kept, chunk) => (document, last_chunk) = (Some(kept), Some(chunk)),
                Download::Unsound(finding) => {
                    let detail = match finding {
                        Finding::Checksum { found, .. } => {
                            format!("its bytes have the checksum {found}, not {}", meta.checksum)
                        }
                        _ => format!(
                            "it does not have the size of {} bytes that its record gives",
                            meta.size
                        ),
                    };
                    return Ok(Some(Outcome::BadDocument {
                        detail,
                        wait: self.world.first_wait(),
                    }));
                }
            }
        }
        let change =
            Change::Harvested(Box::new(Harvested { node, meta, listed: fetch.listed(), document }));
        let mut order = self.line.order(self.pid.clone(), change).with_last_chunk(last_chunk);
        order.settlement = Some(self.settlement(Some(fetch.generation), Outcome::Taken));
        self.line.hub.change(order).await?;
        Ok(None)
    }

    /// For a record that lacks its document: the format was added later, or our copy went bad.
    pub(super) async fn fetch_document(&mut self) -> Step {
        let Some(record) = self.record().await? else { return Ok(()) };
        match download(&self.line.hub, &self.client, &record.meta).await {
            Ok(Download::Sound(document, last_chunk)) => {
                let order = self.line.order(
                    self.pid.clone(),
                    Change::Fetched { source: self.node(), document: Some(document) },
                );
                return Ok(self.line.hub.change(order.with_last_chunk(Some(last_chunk))).await?);
            }
            Ok(Download::Unsound(finding)) => {
                self.change(Change::Checked { node: self.node(), finding }).await?
            }
            Err(Interrupted::Call(error)) => drop(self.failed(error).await?),
            Err(other) => return Err(other),
        }
        self.change(Change::Fetched { source: self.node(), document: None }).await
    }

    /// Whatever stands against the node's record is for the next harvest to show.
    pub(super) async fn reread(&self) -> Step {
        let meta = match self.client.system_metadata(&self.pid).await {
            Err(error)
                if error.is(ErrorKind::NotFound) || matches!(error, CallError::Malformed(_)) =>
            {
                return Ok(());
            }
            other => other?,
        };
        let known = self.record().await?;
        let listed = known.as_ref().and_then(|record| record.copy_on(&self.node())?.listed);
        let change = Change::Harvested(Box::new(Harvested {
            node: self.node(),
            meta,
            listed,
            document: None,
        }));
        if !decide(&self.pid, known.as_ref(), change.clone(), &self.world)
            .is_ok_and(|it| it.record.is_some())
        {
            return Ok(());
        }
        match self.change(change).await {
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(_)))) => Ok(()),
            other => other,
        }
    }
}
