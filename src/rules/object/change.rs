//! Every change that can be made to a record, and the one function that decides it.

use super::edit;
use super::import::import;
use super::update::RecordUpdate;
use crate::model::change::{Change, Denial};
use crate::model::event::{Event, EventKind};
use crate::model::fetch::Objection;
use crate::model::record::{DocumentState, Record};
use crate::rules::federation::Federation;
use crate::rules::harvest::ingest::ingest;
use crate::types::{ApiError, ErrorKind, NodeId, Pid};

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
    fn amend(&mut self, change: Change) -> Result<(), Denial> {
        match change {
            Change::Edit { edit, caller, serial } => self.edit(edit, &caller, serial)?,
            Change::Place { revision, .. } if revision != self.record.revision => {
                return Err(Denial::Outdated);
            }
            Change::Place { placement, .. } => self.place(placement),
            Change::Review => {
                (self.record.review_at, self.planned) = (Some(self.federation.now), true)
            }
            Change::Request { target } => self.request(&target),
            Change::Briefed { source, targets } => self.briefed(&source, &targets),
            Change::Answered { target, answer } => self.answered(&target, answer),
            Change::Check { node, reason } => {
                let all = || self.record.copies.iter().map(|copy| copy.node.clone()).collect();
                let nodes: Vec<NodeId> = node.map_or_else(all, |node| vec![node]);
                nodes.iter().for_each(|node| self.check(node, reason));
            }
            Change::Checked { node, finding } => self.checked(&node, finding),
            Change::Notified { node, serial } => self.notified(&node, serial),
            Change::DeletedFrom { node, deletion } => self.deleted_from(&node, deletion),
            Change::Fetched { source, document } => match (self.record.document, document) {
                (DocumentState::Wanted(_), Some(document)) => {
                    self.keep_document(document, Some(&source))
                }
                (DocumentState::Wanted(retry), None) => {
                    self.record.document =
                        DocumentState::Wanted(self.federation.retry_later(retry));
                }
                _ => {}
            },
            Change::Rewritten(document) if self.record.kept_document().is_some() => {
                let (cn, news) =
                    (&self.federation.cn.id, "one host's copy was written anew from another's");
                self.keep_document(document, None);
                self.note(EventKind::CopyRestored, Some(cn), news);
            }
            Change::Rewritten(_) => {}
            Change::Narrow { node, access } => self.narrow(&node, &access),
            Change::SupersededBy(next) => self.link_to_successor(next),
            // These may make a record, so `decide` takes them.
            Change::Harvested(_) | Change::Register { .. } | Change::Import { .. } => {}
        }
        Ok(())
    }
}
