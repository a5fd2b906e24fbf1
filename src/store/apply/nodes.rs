//! Applies changes to the registry and to the harvest states, and starts the sweeps that they call
//! for.

use std::sync::Arc;

use super::{Applier, CommandResult};
use crate::model::caller::Caller;
use crate::model::change::Denial;
use crate::model::counters::Counter;
use crate::model::event::{Event, EventKind};
use crate::model::harvest::HarvestChange;
use crate::model::marks::{ASSIGNMENT, OVERRIDES};
use crate::model::registry::{Assignment, Member, NodeChange, Registry};
use crate::model::sweep::SweepScope;
use crate::model::tables::Table;
use crate::rules::nodes::registration;
use crate::rules::object::import::imported_member;
use crate::store::cache::Topic;
use crate::store::error::Result;
use crate::store::key::key;
use crate::types::{Format, Node, NodeId, Subject};

/// Whether the node has changed in something that decides whether its copies count.
fn copies_count_differently(old: &Member, new: &Member) -> bool {
    old.is_offline() != new.is_offline()
        || old.drain != new.drain
        || old.suspected.is_some() != new.suspected.is_some()
}

impl Applier<'_> {
    /// The cached registry, to be changed. Its subscribers are woken after the batch.
    pub(super) fn registry_mut(&mut self) -> &mut Registry {
        self.topics.insert(Topic::Registry);
        Arc::make_mut(&mut self.cached.registry)
    }

    pub(super) fn register(&mut self, node: Node, caller: &Caller, cn: &Node) -> CommandResult {
        let member = registration::register(node, caller, cn, &self.cached.registry, self.now)?;
        Ok(self.put_member(member, "registered", caller.subject.clone())?)
    }

    pub(super) fn update_node(&mut self, node: Node, caller: &Caller, cn: &Node) -> CommandResult {
        let member = registration::update(node, caller, cn, &self.cached.registry)?;
        let news = match member.proposed {
            Some(_) => "updated; its new address or subjects wait for approval",
            None => "updated",
        };
        Ok(self.put_member(member, news, caller.subject.clone())?)
    }

    pub(super) fn import_node(&mut self, node: Node) -> Result<()> {
        let known = self.cached.registry.member(&node.id).ok();
        let member = imported_member(registration::without_our_fields(node), known, self.now);
        self.put_member(member, "imported", None)
    }

    pub(super) fn change_node(&mut self, id: &NodeId, change: &NodeChange) -> CommandResult {
        // An outage starts at the latest possible time. If a clock that is behind dated it, the
        // outage would seem to have lasted long once that clock is set right.
        let is_outage = matches!(change, NodeChange::Down { .. });
        let now = if is_outage { self.bounds.latest } else { self.now };
        let member = change.apply(id, &self.cached.registry, now)?;
        Ok(self.put_member(member, &change.describe(), None)?)
    }

    /// Stores a node if it has changed, with an event that says `news` and names `subject`.
    fn put_member(&mut self, member: Member, news: &str, subject: Option<Subject>) -> Result<()> {
        let id = member.node.id.clone();
        let old = self.cached.registry.members.get(&id).cloned();
        if old.as_deref() == Some(&member) {
            return Ok(());
        }
        self.rows.put(Table::Members, &key().name(id.as_str()), &member);
        if member.is_approved() {
            self.note_subjects_of_node(&member)?;
            self.start_sweep(SweepScope::Waiting)?;
            self.start_sweep(SweepScope::QueuedOn(id.clone()))?;
        }
        if old.as_ref().is_some_and(|old| old.node.base_url != member.node.base_url) {
            self.set_count(Counter::Answered(id.clone()), 0);
        }
        if old.is_some_and(|old| copies_count_differently(&old, &member)) {
            self.start_sweep(SweepScope::HeldBy(id.clone()))?;
        }
        self.registry_mut().members.insert(id.clone(), Arc::new(member));
        self.record_event(Event {
            subject,
            ..Event::new(EventKind::NodeChanged, self.now, news).on(&id)
        })
    }

    pub(super) fn note_first_answer(&mut self, id: NodeId) -> CommandResult {
        self.cached.registry.member(&id)?;
        self.set_count(Counter::Answered(id), 1);
        Ok(())
    }

    /// Removes a node from the registry. Its entries leave the replica lists as the sweep reaches
    /// them, and tidying drops the fetch states that are too many for this command.
    pub(super) fn remove_node(&mut self, id: &NodeId) -> CommandResult {
        self.cached.registry.member(id)?;
        self.drop_some_fetch_states(id)?;
        for table in [Table::Members, Table::Harvests] {
            self.rows.remove(table, &key().name(id.as_str()));
        }
        self.registry_mut().members.remove(id);
        self.set_count(Counter::Answered(id.clone()), 0);
        Arc::make_mut(&mut self.cached.harvests).remove(id);
        self.start_sweep(SweepScope::HeldBy(id.clone()))?;
        Ok(self.record_event(Event::new(EventKind::NodeChanged, self.now, "removed").on(id))?)
    }

    pub(super) fn change_harvest(&mut self, id: &NodeId, change: HarvestChange) -> CommandResult {
        self.cached.registry.member(id)?;
        let state = Arc::make_mut(&mut self.cached.harvests).entry(id.clone()).or_default();
        state.apply(change, self.index, self.now);
        self.topics.insert(Topic::Harvest(id.clone()));
        self.rows.put(Table::Harvests, &key().name(id.as_str()), state);
        Ok(())
    }

    pub(super) fn add_formats(&mut self, formats: Vec<Format>) -> Result<()> {
        for format in formats {
            // The comparison is with the stored format and not with the registry, because the
            // registry also holds the built-in formats, which may differ between builds.
            let name = key().name(format.id.as_str());
            let stored: Option<Format> = self.view().get(Table::Formats, &name)?;
            let is_news = stored.is_none_or(|stored| stored.kind != format.kind);
            self.rows.put(Table::Formats, &name, &format);
            Arc::make_mut(&mut self.registry_mut().formats).insert(format.id.clone(), format);
            if is_news {
                self.start_sweep(SweepScope::All)?;
            }
        }
        Ok(())
    }

    pub(super) fn assign(&mut self, assignment: Assignment) -> CommandResult {
        if assignment.epoch != self.cached.registry.assignment.epoch + 1 {
            return Err(Denial::Outdated.into());
        }
        self.rows.put(Table::Marks, &key().name(ASSIGNMENT), &assignment);
        self.registry_mut().assignment = assignment;
        Ok(())
    }

    /// Sets a live setting or, without a value, unsets it.
    pub(super) fn set_override(&mut self, name: String, value: Option<String>) -> Result<()> {
        let news = match &value {
            Some(value) => format!("set {name} = {value}"),
            None => format!("unset {name}"),
        };
        let overrides = &mut self.registry_mut().overrides;
        match value {
            Some(value) => overrides.insert(name, value),
            None => overrides.remove(&name),
        };
        self.rows.put(Table::Marks, &key().name(OVERRIDES), &self.cached.registry.overrides);
        self.record_event(Event::new(EventKind::Operator, self.now, &news))
    }
}
