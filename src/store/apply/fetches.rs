//! Queuing fetches, and recording what came of them.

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

impl Applier<'_> {
    pub(super) fn queue_fetches(
        &mut self,
        node: &NodeId,
        pids: Vec<(Pid, FetchReason)>,
    ) -> CommandResult {
        self.cached.registry.member(node)?;
        Ok(pids.into_iter().try_for_each(|(pid, reason)| self.queue_fetch(node, &pid, reason))?)
    }

    fn queue_fetch(&mut self, node: &NodeId, pid: &Pid, reason: FetchReason) -> Result<()> {
        let (generation, now) = (self.index, self.now);
        self.change_fetch_state(node, pid, |fetch_state| {
            fetch_state.queue_fetch(reason, generation, now)
        })
        .map(drop)
    }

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
        let (old, new) = self.change_fetch_state(&node, &pid, |fetch_state| {
            fetch_state.settle(outcome, generation, now)
        })?;
        if let Some(holder) =
            old.fetch.and_then(|fetch| fetch.awaited_by).filter(|_| new.fetch.is_none())
        {
            let hurry = |fetch_state: &mut FetchState| {
                fetch_state.fetch.iter_mut().for_each(|it| it.retry.due = now)
            };
            self.change_fetch_state(&holder, &pid, hurry)?;
        }
        let objection = new.refusal.map(|refusal| refusal.objection);
        let is_new = objection != old.refusal.map(|refusal| refusal.objection);
        match objection.filter(|it| is_new && it.cause != Cause::BadOriginal) {
            Some(it) => self.record_event(
                Event::new(EventKind::Refused, now, &it.detail).about(&pid).on(&node),
            ),
            None => Ok(()),
        }
    }

    /// Gives the intake before and after.
    pub(super) fn change_fetch_state(
        &mut self,
        node: &NodeId,
        pid: &Pid,
        change: impl FnOnce(&mut FetchState),
    ) -> Result<(FetchState, FetchState)> {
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
        Ok((old, new))
    }
}
