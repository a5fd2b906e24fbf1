//! Corrects the stored dates that were written while a clock was ahead.
//!
//! The dates in records are left to their pid actors, which the closing sweep reaches.

use std::sync::Arc;

use super::Applier;
use super::reservations::RESERVATION_LIFETIME;
use crate::model::counters::Counter;
use crate::model::event::{Event, EventKind};
use crate::model::marks::{DATE_RANGE, DateRange};
use crate::model::reservation::Reservation;
use crate::model::sweep::SweepScope;
use crate::model::tables::Table;
use crate::model::work::Lane;
use crate::rules::time::clock::TOLERANCE;
use crate::rules::time::dates::{correct_fetch_state, correct_harvest, corrected_member};
use crate::store::cache::Topic;
use crate::store::error::Result;
use crate::store::index_entries::lane_key;
use crate::store::key::{Key, KeyReader, key};
use crate::store::rows::decode;
use crate::store::view::View;
use crate::types::{NodeId, Pid, Timestamp};

const MAX_ROWS_PER_COMMAND: usize = 2000;

impl View<'_> {
    /// What the applied commands have said about the time. At a cluster version that does not store
    /// the range yet, only the date of the last event is known, and that date may be wrong.
    pub fn date_range(&self) -> Result<DateRange> {
        if let Some(range) = self.mark(DATE_RANGE)? {
            return Ok(range);
        }
        Ok(DateRange { latest_written: self.last_event_mark()?.at, ..DateRange::default() })
    }
}

impl Applier<'_> {
    /// Corrects a bounded number of dates. The command that corrects the last ones resets the date
    /// range.
    pub(super) fn correct_dates(&mut self) -> Result<()> {
        let ahead_by = self.date_range.latest_written.since(self.now);
        if ahead_by <= TOLERANCE {
            return Ok(());
        }
        self.correct_nodes()?;
        let corrected =
            [self.correct_fetch_states()?, self.correct_reservations()?, self.correct_events()?];
        let may_have_more = corrected.contains(&MAX_ROWS_PER_COMMAND);
        if may_have_more {
            return Ok(());
        }
        self.date_range = DateRange { surely_passed: self.now, latest_written: self.now };
        self.last_event.at = self.last_event.at.min(self.now);
        self.start_sweep(SweepScope::All)?;
        let news = format!("correcting dates that were up to {} s ahead", ahead_by.as_secs());
        self.record_event(Event::new(EventKind::Operator, self.now, &news))
    }

    fn correct_nodes(&mut self) -> Result<()> {
        let now = self.now;
        for (id, member) in self.cached.registry.members.clone() {
            let name = key().name(id.as_str());
            let corrected = corrected_member(&member, now);
            self.rows.put(Table::Members, &name, &corrected);
            self.registry_mut().members.insert(id.clone(), corrected.into());
            if let Some(harvest) = Arc::make_mut(&mut self.cached.harvests).get_mut(&id) {
                correct_harvest(harvest, now);
                self.rows.put(Table::Harvests, &name, harvest);
            }
            let last_failure = Counter::LastFailure(id);
            if self.cached.counters.signed(&last_failure) > now.millis() {
                self.set_count(last_failure, now.millis());
            }
        }
        // This wakes the actors that sleep until a date, so that they read the date again.
        self.topics.insert(Topic::Registry);
        Ok(())
    }

    /// Returns how many it corrected. A fetch that was rightly postponed is brought forward too,
    /// which costs one early attempt.
    fn correct_fetch_states(&mut self) -> Result<usize> {
        let now = self.now;
        let too_late = now + TOLERANCE * 2;
        let mut found: Vec<(NodeId, Pid)> = Vec::new();
        for node in self.cached.registry.members.keys() {
            for lane in [Lane::Synchronize, Lane::Fetch, Lane::Complain] {
                let limit = MAX_ROWS_PER_COMMAND - found.len();
                for pid in self.pids_due_from(node, lane, too_late, limit)? {
                    found.push((node.clone(), pid));
                }
            }
        }
        for (node, pid) in &found {
            self.change_fetch_state(node, pid, |state| correct_fetch_state(state, now))?;
        }
        Ok(found.len())
    }

    /// The pids of up to `limit` tasks in a lane that have no source and are due at `date` or
    /// later.
    fn pids_due_from(
        &self,
        node: &NodeId,
        lane: Lane,
        date: Timestamp,
        limit: usize,
    ) -> Result<Vec<Pid>> {
        let prefix = lane_key(node, lane).name("");
        let from = prefix.clone().time(date);
        self.view().collect(Table::Tasks, &prefix, Some(&from), limit, |key, _| {
            let mut parts = KeyReader(&key[prefix.0.len()..]);
            let _due = parts.time()?;
            parts.name()
        })
    }

    /// Shortens the reservations that would outlast a new one, and returns how many.
    fn correct_reservations(&mut self) -> Result<usize> {
        let expires = self.now + RESERVATION_LIFETIME;
        let mut found = Vec::new();
        self.view().each_under(Table::Reservations, &key(), &mut |id, value| {
            let reservation: Reservation = decode(value)?;
            if reservation.expires > expires + TOLERANCE {
                found.push((Key(id.to_vec()), Reservation { expires, ..reservation }));
            }
            Ok(found.len() < MAX_ROWS_PER_COMMAND)
        })?;
        for (id, reservation) in &found {
            self.rows.put(Table::Reservations, id, reservation);
        }
        Ok(found.len())
    }

    /// Returns how many it corrected. The oldest come first, so that the dates stay in order
    /// between one command and the next.
    fn correct_events(&mut self) -> Result<usize> {
        let first = self.view().first_event_from(self.now, self.last_event.number)?;
        let events = self.view().events_after(first - 1, MAX_ROWS_PER_COMMAND)?;
        let count = events.len();
        for (number, event) in events {
            self.rows.put(Table::Events, &key().number(number), &Event { at: self.now, ..event });
        }
        Ok(count)
    }
}
