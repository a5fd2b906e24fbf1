//! Queuing fetches, and recording what came of them.

use super::{Step, Writer};
use crate::model::command::Settlement;
use crate::model::event::{Event, EventKind};
use crate::model::fetch::{Demand, Intake, Outcome};
use crate::model::problem::Cause;
use crate::model::tables::Table;
use crate::store::error::Result;
use crate::store::footprint::Footprint;
use crate::store::key::key;
use crate::types::{NodeId, Pid};

impl Writer<'_> {
    pub(super) fn demand_all(&mut self, node: &NodeId, pids: Vec<(Pid, Demand)>) -> Step {
        self.cached.registry.member(node)?;
        Ok(pids.into_iter().try_for_each(|(pid, demand)| self.demand(node, &pid, demand))?)
    }

    fn demand(&mut self, node: &NodeId, pid: &Pid, demand: Demand) -> Result<()> {
        let (generation, now) = (self.index, self.now);
        self.change_intake(node, pid, |intake| intake.demand(demand, generation, now)).map(drop)
    }

    pub(super) fn settle(&mut self, settlement: Settlement) -> Result<()> {
        let Settlement { node, pid, generation, outcome } = settlement;
        if !self.cached.registry.members.contains_key(&node) {
            return Ok(());
        }
        if let Outcome::Referred { authority, .. } = &outcome
            && self.cached.registry.approved(authority).is_some()
        {
            self.demand(authority, &pid, Demand::ReferredBy(node.clone()))?;
        }
        let now = self.now;
        let (old, new) =
            self.change_intake(&node, &pid, |intake| intake.settle(outcome, generation, now))?;
        if let Some(holder) =
            old.fetch.and_then(|fetch| fetch.awaited_by).filter(|_| new.fetch.is_none())
        {
            let hurry =
                |intake: &mut Intake| intake.fetch.iter_mut().for_each(|it| it.retry.due = now);
            self.change_intake(&holder, &pid, hurry)?;
        }
        let objection = new.refusal.map(|refusal| refusal.objection);
        let is_new = objection != old.refusal.map(|refusal| refusal.objection);
        match objection.filter(|it| is_new && it.cause != Cause::BadOriginal) {
            Some(it) => {
                self.note(Event::new(EventKind::Refused, now, &it.detail).about(&pid).on(&node))
            }
            None => Ok(()),
        }
    }

    /// Gives the intake before and after.
    pub(super) fn change_intake(
        &mut self,
        node: &NodeId,
        pid: &Pid,
        change: impl FnOnce(&mut Intake),
    ) -> Result<(Intake, Intake)> {
        let old = self.view().intake(node, pid)?;
        let mut new = old.clone();
        change(&mut new);
        let key = key().name(node.as_str()).name(pid.as_str());
        if new == Intake::default() {
            self.tables.remove(Table::Intakes, &key);
        } else {
            self.tables.put(Table::Intakes, &key, &new);
        }
        self.restamp(Footprint::of_intake(node, pid, &old), Footprint::of_intake(node, pid, &new))?;
        Ok((old, new))
    }
}
