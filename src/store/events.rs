//! Reading events: in order for watchers, by date for the log, by object for its history.

use super::error::Result;
use super::key::{KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::caller::Caller;
use crate::model::event::{Event, EventKind};
use crate::model::tables::Table;
use crate::rules::federation::Federation;
use crate::types::{NodeId, Pid, Subject, Timestamp, Window};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct EventQuery {
    /// A pid, or a series.
    pub identifier: Option<Pid>,
    pub identifier_prefix: Option<String>,
    pub rights_holder: Option<Subject>,
    pub node: Option<NodeId>,
    /// Empty for all.
    pub kinds: Vec<EventKind>,
}

impl View<'_> {
    pub fn events_after(&self, number: u64, limit: usize) -> Result<Vec<(u64, Event)>> {
        let from = key().number(number.saturating_add(1));
        self.collect((Table::Events, &key()), Some(&from), limit, |key, value| {
            Ok((KeyReader(key).number()?, decode(value)?))
        })
    }

    /// The same, beginning with an `Expired` event if some are no longer kept.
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

    /// Whether the event fits the query and the caller may know of it, as things stand now.
    pub fn shows_event(
        &self,
        event: &Event,
        query: &EventQuery,
        caller: &Caller,
        federation: &Federation,
    ) -> Result<bool> {
        let pid = event.pid.as_ref();
        let has_prefix = |prefix: &String| pid.is_some_and(|pid| pid.as_str().starts_with(prefix));
        let fits = (query.kinds.is_empty() || query.kinds.contains(&event.kind))
            && (query.node.is_none() || query.node == event.node)
            && query.identifier_prefix.as_ref().is_none_or(has_prefix);
        if !fits || event.kind == EventKind::Expired {
            return Ok(event.kind == EventKind::Expired);
        }
        let record = pid.map(|pid| self.record(pid)).transpose()?.flatten();
        let meta = record.as_ref().map(|record| &record.meta);
        let is_named =
            |id| pid == Some(id) || meta.is_some_and(|it| it.series.as_ref() == Some(id));
        let is_owner = |owner| meta.is_some_and(|it| it.rights_holder.same_as(owner));
        let is_own_node = || {
            event.node.iter().filter_map(|id| federation.member(id)).any(|it| caller.is_node(it))
        };
        let may_know = match &record {
            _ if caller.is_admin || event.kind == EventKind::Operator => caller.is_admin,
            // A refusal tells of another record than the registered one.
            Some(record) if event.kind != EventKind::Refused => {
                caller.may_see_record(record, federation)
            }
            Some(record) => {
                is_own_node()
                    || event.node.iter().any(|it| record.is_authority(it))
                        && caller.may_see_record(record, federation)
            }
            None => is_own_node(),
        };
        Ok(may_know
            && query.identifier.as_ref().is_none_or(is_named)
            && query.rights_holder.as_ref().is_none_or(is_owner))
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

    /// The number of the first event of that date or later, among those up to `last`.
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
        let numbers =
            self.collect((Table::History, &key().number(row)), None, usize::MAX, |key, _| {
                KeyReader(key.get(8..).unwrap_or_default()).number()
            })?;
        let recent = &numbers[numbers.len().saturating_sub(limit)..];
        recent
            .iter()
            .filter_map(|number| self.get(Table::Events, &key().number(*number)).transpose())
            .collect()
    }
}
