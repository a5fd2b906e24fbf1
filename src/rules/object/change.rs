//! [`decide`] is the one function through which every change to a record passes. It hands the change to
//! the rule for its kind, and then adds what follows from any change.

use super::edit;
use super::import::import;
use super::update::RecordUpdate;
use crate::model::change::{Change, Denial};
use crate::model::event::{Event, EventKind};
use crate::model::fetch::Objection;
use crate::model::record::{Document, DocumentState, Record};
use crate::rules::federation::Federation;
use crate::rules::harvest::ingest::ingest;
use crate::types::{ApiError, ErrorKind, NodeId, Pid};

/// What is to be written as the result of a change.
#[derive(Debug, Clone, PartialEq)]
pub struct Decision {
    /// Absent if the change leaves the record as it is.
    pub record: Option<Record>,
    pub events: Vec<Event>,
    /// What the authoritative node must hear about its own copy.
    pub bad_original: Option<String>,
    /// What was refused of a harvested record whose other changes were taken.
    pub objection: Option<Objection>,
}

/// Decides a change to the object `pid`. `known` is its stored record, if it has one.
pub fn decide(
    pid: &Pid,
    known: Option<&Record>,
    change: Change,
    federation: &Federation,
) -> Result<Decision, Denial> {
    let mut update = match (change, known) {
        (Change::Harvested(harvested), _) => {
            ingest(known, *harvested, federation).map_err(Denial::Objection)?
        }
        (Change::Import { meta, document }, _) => {
            import(known, *meta, document, federation).map_err(Denial::Objection)?
        }
        (Change::Register { meta, document, caller }, None) => {
            edit::register(*meta, document, &caller, federation)?
        }
        (Change::Register { caller, .. }, Some(_)) => {
            caller.require_admin()?;
            return Err(ErrorKind::IdentifierNotUnique
                .because(format_args!("{pid} is in use"))
                .into());
        }
        (_, None) => return Err(ApiError::unknown_object(pid).into()),
        (Change::Edit { .. }, Some(record)) if record.deleted => {
            return Err(ApiError::unknown_object(pid).into());
        }
        (change, Some(record)) => {
            let mut update = RecordUpdate::new(record.clone(), federation);
            update.amend(change)?;
            update
        }
    };
    update.conclude(known);
    let RecordUpdate { mut record, events, bad_original, objection, .. } = update;
    let is_changed = known != Some(&record);
    record.revision += 1;
    Ok(Decision { record: is_changed.then_some(record), events, bad_original, objection })
}

impl RecordUpdate<'_> {
    /// Makes a change that needs an existing record.
    fn amend(&mut self, change: Change) -> Result<(), Denial> {
        match change {
            Change::Edit { edit, caller, serial } => self.edit(edit, &caller, serial)?,
            Change::Place { revision, .. } if revision != self.record.revision => {
                return Err(Denial::Outdated);
            }
            Change::Place { placement, .. } => self.place(placement),
            Change::Review => {
                self.record.review_at = Some(self.federation.now);
                self.planned = true;
            }
            Change::Request { target } => self.request(&target),
            Change::Briefed { source, targets } => self.briefed(&source, &targets),
            Change::Answered { target, answer } => self.answered(&target, answer),
            Change::Check { node: Some(node), reason } => self.check(&node, reason),
            Change::Check { node: None, reason } => {
                let nodes: Vec<NodeId> =
                    self.record.copies.iter().map(|copy| copy.node.clone()).collect();
                for node in &nodes {
                    self.check(node, reason);
                }
            }
            Change::Checked { node, finding } => self.checked(&node, finding),
            Change::Notified { node, serial } => self.notified(&node, serial),
            Change::DeletedFrom { node, deletion } => self.deleted_from(&node, deletion),
            Change::Fetched { source, document } => self.fetched(&source, document),
            Change::Rewritten(document) => self.rewritten(document),
            Change::Narrow { node, access } => self.narrow(&node, &access),
            Change::SupersededBy(next) => self.link_to_successor(next),
            // These may make a record, so `decide` takes them.
            Change::Harvested(_) | Change::Register { .. } | Change::Import { .. } => {}
        }
        Ok(())
    }

    /// Records an attempt to fetch our own copy of a document. `document` is absent if it failed.
    fn fetched(&mut self, source: &NodeId, document: Option<Document>) {
        let DocumentState::Wanted(retry) = self.record.document else { return };
        match document {
            Some(document) => self.keep_document(document, Some(source)),
            None => {
                self.record.document = DocumentState::Wanted(self.federation.retry_later(retry))
            }
        }
    }

    fn rewritten(&mut self, document: Document) {
        if self.record.kept_document().is_none() {
            return;
        }
        self.keep_document(document, None);
        let cn = &self.federation.cn.id;
        let detail = "one host's copy was written anew from another's";
        self.note(EventKind::CopyRestored, Some(cn), detail);
    }
}
