//! Correcting the dates that a clock wrote while it was ahead. Records are left to their pid actors.

use super::Applier;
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
    /// Before the range is kept, only the date of the last event is known, and that may be wrong.
    pub fn date_range(&self) -> Result<DateRange> {
        if let Some(range) = self.mark(DATE_RANGE)? {
            return Ok(range);
        }
        let (_, at) =
            self.mark::<(u64, Timestamp)>(crate::model::marks::LAST_EVENT)?.unwrap_or_default();
        Ok(DateRange { latest_written: at, ..DateRange::default() })
    }
}

impl Applier<'_> {
    /// Does a bounded part of the work. The range of dates is reset with the last part.
    pub(super) fn correct_dates(&mut self) -> Result<()> {
        let ahead_by = self.date_range.latest_written.since(self.now);
        if ahead_by <= TOLERANCE {
            return Ok(());
        }
        self.correct_nodes()?;
        let corrected =
            [self.correct_fetch_states()?, self.correct_reservations()?, self.correct_events()?];
        if corrected.contains(&MAX_ROWS_PER_COMMAND) {
            return Ok(());
        }
        self.date_range = DateRange { surely_passed: self.now, latest_written: self.now };
        self.last_event.1 = self.last_event.1.min(self.now);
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
            if let Some(harvest) = std::sync::Arc::make_mut(&mut self.cached.harvests).get_mut(&id)
            {
                correct_harvest(harvest, now);
                self.rows.put(Table::Harvests, &name, harvest);
            }
            let last_failure = Counter::LastFailure(id);
            if self.cached.counters.signed(&last_failure) > now.millis() {
                self.set_count(last_failure, now.millis());
            }
        }
        // Every actor that sleeps until a date looks again.
        self.topics.insert(Topic::Registry);
        Ok(())
    }

    /// A fetch that was rightly put off is brought forward too, which costs one early try.
    fn correct_fetch_states(&mut self) -> Result<usize> {
        let now = self.now;
        let mut found: Vec<(NodeId, Pid)> = Vec::new();
        for node in self.cached.registry.members.keys() {
            for lane in [Lane::Synchronize, Lane::Fetch, Lane::Complain] {
                let prefix = lane_key(node, lane).name("");
                let from = prefix.clone().time(now + TOLERANCE * 2);
                let room = MAX_ROWS_PER_COMMAND - found.len();
                found.extend(self.view().collect(
                    (Table::Tasks, &prefix),
                    Some(&from),
                    room,
                    |key, _| {
                        let mut parts = KeyReader(&key[prefix.0.len()..]);
                        parts.time()?;
                        Ok((node.clone(), parts.name()?))
                    },
                )?);
            }
        }
        for (node, pid) in &found {
            self.change_fetch_state(node, pid, |fetch_state| {
                correct_fetch_state(fetch_state, now)
            })?;
        }
        Ok(found.len())
    }

    fn correct_reservations(&mut self) -> Result<usize> {
        let expires = self.now + super::reservations::RESERVATION_LIFETIME;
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

    /// The oldest go first, so that the dates stay in order between the parts.
    fn correct_events(&mut self) -> Result<usize> {
        let first = self.view().first_event_from(self.now, self.last_event.0)?;
        let events = self.view().events_after(first - 1, MAX_ROWS_PER_COMMAND)?;
        let count = events.len();
        for (number, event) in events {
            self.rows.put(Table::Events, &key().number(number), &Event { at: self.now, ..event });
        }
        Ok(count)
    }
}
