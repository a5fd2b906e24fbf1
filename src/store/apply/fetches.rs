//! Queues fetches, and records their results in the fetch states.

use super::{Applier, CommandResult};
use crate::model::command::FetchResult;
use crate::model::event::{Event, EventKind};
use crate::model::fetch::{FetchOutcome, FetchReason, FetchState};
use crate::model::problem::Cause;
use crate::model::tables::Table;
use crate::store::error::Result;
use crate::store::index_entries::IndexEntries;
use crate::store::key::key;
use crate::types::{NodeId, Pid};

/// One fetch state before and after a change.
pub(super) struct FetchStateChange {
    old: FetchState,
    new: FetchState,
}

impl Applier<'_> {
    pub(super) fn queue_fetches(
        &mut self,
        node: &NodeId,
        pids: Vec<(Pid, FetchReason)>,
    ) -> CommandResult {
        self.cached.registry.member(node)?;
        for (pid, reason) in pids {
            self.queue_fetch(node, &pid, reason)?;
        }
        Ok(())
    }

    fn queue_fetch(&mut self, node: &NodeId, pid: &Pid, reason: FetchReason) -> Result<()> {
        let generation = self.index;
        let now = self.now;
        self.change_fetch_state(node, pid, |state| state.queue_fetch(reason, generation, now))?;
        Ok(())
    }

    /// Records what came of a fetch or a complaint, unless its node has been removed.
    pub(super) fn finish_fetch(&mut self, fetch_result: FetchResult) -> Result<()> {
        let FetchResult { node, pid, generation, outcome } = fetch_result;
        if !self.cached.registry.members.contains_key(&node) {
            return Ok(());
        }
        if let FetchOutcome::Referred { authority, .. } = &outcome
            && self.cached.registry.approved(authority).is_some()
        {
            self.queue_fetch(authority, &pid, FetchReason::ReferredBy(node.clone()))?;
        }
        let now = self.now;
        let FetchStateChange { old, new } =
            self.change_fetch_state(&node, &pid, |state| state.settle(outcome, generation, now))?;
        if new.fetch.is_none()
            && let Some(holder) = old.fetch.and_then(|fetch| fetch.awaited_by)
        {
            self.make_fetch_due(&holder, &pid)?;
        }
        let old_objection = old.refusal.map(|refusal| refusal.objection);
        if let Some(objection) = new.refusal.map(|refusal| refusal.objection)
            && old_objection.as_ref() != Some(&objection)
            && objection.cause != Cause::BadOriginal
        {
            let event =
                Event::new(EventKind::Refused, now, &objection.detail).about(&pid).on(&node);
            self.record_event(event)?;
        }
        Ok(())
    }

    /// Makes the node's pending fetch of the pid due at once, if it has one.
    fn make_fetch_due(&mut self, node: &NodeId, pid: &Pid) -> Result<()> {
        let now = self.now;
        self.change_fetch_state(node, pid, |state| {
            if let Some(fetch) = &mut state.fetch {
                fetch.retry.due = now;
            }
        })?;
        Ok(())
    }

    /// Changes a fetch state and its index entries. An empty fetch state has no row.
    pub(super) fn change_fetch_state(
        &mut self,
        node: &NodeId,
        pid: &Pid,
        change: impl FnOnce(&mut FetchState),
    ) -> Result<FetchStateChange> {
        let old = self.view().fetch_state(node, pid)?;
        let mut new = old.clone();
        change(&mut new);
        let key = key().name(node.as_str()).name(pid.as_str());
        if new == FetchState::default() {
            self.rows.remove(Table::FetchStates, &key);
        } else {
            self.rows.put(Table::FetchStates, &key, &new);
        }
        self.update_index_entries(
            IndexEntries::of_fetch_state(node, pid, &old),
            IndexEntries::of_fetch_state(node, pid, &new),
        )?;
        Ok(FetchStateChange { old, new })
    }
}
