//! Reads events: by number for subscribers, by date for the log, and by object for its history.

use serde::Serialize;

use super::error::Result;
use super::key::{KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::caller::Caller;
use crate::model::event::{Event, EventKind};
use crate::model::marks::LAST_EVENT;
use crate::model::record::Record;
use crate::model::tables::Table;
use crate::rules::federation::Federation;
use crate::types::{NodeId, Pid, Subject, Timestamp, Window};

/// A filter on events. An event must match every field that is set.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct EventQuery {
    /// A pid, or a series.
    pub identifier: Option<Pid>,
    pub identifier_prefix: Option<String>,
    pub rights_holder: Option<Subject>,
    pub node: Option<NodeId>,
    /// If this is empty, every kind matches.
    pub kinds: Vec<EventKind>,
}

impl EventQuery {
    /// Checks the fields that need no record.
    fn matches_event(&self, event: &Event) -> bool {
        let pid = event.pid.as_ref();
        let has_prefix = |prefix: &String| pid.is_some_and(|pid| pid.as_str().starts_with(prefix));
        (self.kinds.is_empty() || self.kinds.contains(&event.kind))
            && (self.node.is_none() || self.node == event.node)
            && self.identifier_prefix.as_ref().is_none_or(has_prefix)
    }

    /// Checks the fields that may need the record of the event's object.
    fn matches_object(&self, pid: Option<&Pid>, record: Option<&Record>) -> bool {
        let meta = record.map(|record| &record.meta);
        let series = meta.and_then(|meta| meta.series.as_ref());
        let is_named = |id| pid == Some(id) || series == Some(id);
        let is_owner = |owner| meta.is_some_and(|meta| meta.rights_holder.same_as(owner));
        self.identifier.as_ref().is_none_or(is_named)
            && self.rights_holder.as_ref().is_none_or(is_owner)
    }
}

/// Whether the caller may know of an event, given the record of its object if there is one.
fn may_know_of(
    event: &Event,
    record: Option<&Record>,
    caller: &Caller,
    federation: &Federation,
) -> bool {
    if caller.is_admin {
        return true;
    }
    if matches!(event.kind, EventKind::Operator | EventKind::IdentityChanged) {
        return false;
    }
    let is_about_callers_node = || {
        let member = event.node.as_ref().and_then(|node| federation.member(node));
        member.is_some_and(|member| caller.is_node(member))
    };
    let Some(record) = record else { return is_about_callers_node() };
    if event.kind != EventKind::Refused {
        return caller.may_see_record(record, federation);
    }
    // A refusal is about what a node offered, which is not the registered record. So the record's
    // access rules apply only if that node is its authority.
    let is_from_authority = event.node.as_ref().is_some_and(|node| record.is_authority(node));
    is_about_callers_node() || (is_from_authority && caller.may_see_record(record, federation))
}

/// The value of the mark `LAST_EVENT`, which is stored as a pair in this order.
#[derive(Serialize)]
pub(super) struct LastEvent {
    pub number: u64,
    pub at: Timestamp,
}

impl View<'_> {
    pub(super) fn last_event_mark(&self) -> Result<LastEvent> {
        let (number, at) = self.mark::<(u64, Timestamp)>(LAST_EVENT)?.unwrap_or_default();
        Ok(LastEvent { number, at })
    }

    /// The number of the newest event, or 0 before the first. Events count from 1.
    pub fn last_event(&self) -> Result<u64> {
        Ok(self.last_event_mark()?.number)
    }

    /// Up to `limit` events after the one with this number, each with its own number.
    pub fn events_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, Event)>> {
        self.numbered_rows(Table::Events, number, limit)
    }

    /// Like `events_after`, but begins with an `Expired` event if some of the events asked for have
    /// been dropped.
    pub fn events_to_send(&self, after: u64, limit: usize) -> Result<Vec<(u64, Event)>> {
        let mut events = self.events_after(after, limit)?;
        let (last_gone, at) = match events.first() {
            Some((number, event)) => (number - 1, event.at),
            None => (self.last_event()?, Timestamp::now()),
        };
        if last_gone > after {
            let detail = format!("the events from {} to {last_gone} are no longer kept", after + 1);
            events.insert(0, (last_gone, Event::new(EventKind::Expired, at, &detail)));
        }
        Ok(events)
    }

    /// Whether the event matches the query and the caller may know of it, going by the current
    /// record. An `Expired` event is shown to everyone.
    pub fn shows_event(
        &self,
        event: &Event,
        query: &EventQuery,
        caller: &Caller,
        federation: &Federation,
    ) -> Result<bool> {
        if event.kind == EventKind::Expired {
            return Ok(true);
        }
        if !query.matches_event(event) {
            return Ok(false);
        }
        let record = match &event.pid {
            Some(pid) => self.record(pid)?,
            None => None,
        };
        Ok(may_know_of(event, record.as_ref(), caller, federation)
            && query.matches_object(event.pid.as_ref(), record.as_ref()))
    }

    /// Visits the events inside a window of dates, in order.
    pub fn each_event_in(
        &self,
        window: Window,
        mut visit: impl FnMut(u64, Event) -> Result<()>,
    ) -> Result<()> {
        let date = window.from.unwrap_or(Timestamp::MIN);
        let from = key().number(self.first_event_from(date, self.last_event()?)?);
        self.0.scan(Table::Events, &from, None, &mut |key, value| {
            let event: Event = decode(value)?;
            let is_inside = window.contains(event.at);
            if is_inside {
                visit(KeyReader(key).number()?, event)?;
            }
            Ok(is_inside)
        })
    }

    /// The number of the first event of that date or later, among those up to `last`. This is a
    /// binary search, which works because the dates of events never fall.
    pub(super) fn first_event_from(&self, date: Timestamp, last: u64) -> Result<u64> {
        let (mut low, mut high) = (0, last);
        while low < high {
            let middle = low.midpoint(high);
            match self.events_after(middle, 1)?.pop() {
                Some((_, event)) if event.at < date => low = middle + 1,
                _ => high = middle,
            }
        }
        Ok(low + 1)
    }

    /// The last `limit` events about an object, oldest first.
    pub fn history(&self, pid: &Pid, limit: usize) -> Result<Vec<Event>> {
        let Some(row) = self.row_of(pid)? else { return Ok(Vec::new()) };
        let prefix = key().number(row);
        let numbers = self.collect_all(Table::History, &prefix, |key, _| {
            KeyReader(key.get(prefix.0.len()..).unwrap_or_default()).number()
        })?;
        let recent = &numbers[numbers.len().saturating_sub(limit)..];
        let mut events = Vec::new();
        for &number in recent {
            if let Some(event) = self.get(Table::Events, &key().number(number))? {
                events.push(event);
            }
        }
        Ok(events)
    }
}
