//! Reserves identifiers for callers, and limits how many reservations are held.

use std::time::Duration;

use super::{Applier, CommandResult};
use crate::model::caller::Caller;
use crate::model::counters::Counter;
use crate::model::reservation::Reservation;
use crate::model::tables::Table;
use crate::store::error::Result;
use crate::store::key::{Key, key};
use crate::types::{ApiError, ErrorKind, Pid};

pub(super) const RESERVATION_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_RESERVATIONS_PER_CALLER: u64 = 10_000;
/// The limit for all callers together. It exists because tidying reads every reservation.
const MAX_RESERVATIONS: u64 = 200_000;

fn too_many_reservations(who_holds: &str, limit: u64) -> ApiError {
    let why =
        format!("{who_holds} {limit} reservations; each ends when it is used, or after a day");
    ErrorKind::InsufficientResources.because(why)
}

impl Applier<'_> {
    pub(super) fn reserve(&mut self, id: &Pid, caller: Caller) -> CommandResult {
        self.check_free(id, &caller)?;
        let counters = &self.cached.counters;
        let held_by_caller = Counter::Reservations(caller.name());
        if counters.get(&held_by_caller) >= MAX_RESERVATIONS_PER_CALLER {
            return Err(
                too_many_reservations("the caller holds", MAX_RESERVATIONS_PER_CALLER).into()
            );
        }
        if counters.sum(|counter| matches!(counter, Counter::Reservations(_))) >= MAX_RESERVATIONS {
            return Err(too_many_reservations("all callers together hold", MAX_RESERVATIONS).into());
        }
        let key = key().name(id.as_str());
        // A reservation that has lapsed may still be stored and counted.
        self.release_reservation(&key)?;
        self.count(held_by_caller, 1);
        for name in caller.particular_names() {
            self.note_used_subject(&name)?;
        }
        let expires = self.bounds.latest + RESERVATION_LIFETIME;
        self.rows.put(Table::Reservations, &key, &Reservation { holder: caller, expires });
        Ok(())
    }

    /// Refuses an identifier that names an object or a series, or that is reserved.
    fn check_free(&self, id: &Pid, caller: &Caller) -> CommandResult {
        let view = self.view();
        let taken = |how| ErrorKind::IdentifierNotUnique.because(format!("{id} is {how}"));
        if view.row_of(id)?.is_some() || view.is_series(id)? {
            return Err(taken("in use").into());
        }
        match view.reservation(id, self.bounds.earliest)? {
            None => Ok(()),
            Some(earlier) if self.with_stored_names(caller)?.is(&earlier.holder.name()) => {
                Err(taken("already reserved by the caller").into())
            }
            Some(_) => {
                Err(caller.refusal(format_args!("may not reserve {id}: someone else has")).into())
            }
        }
    }

    /// Removes the reservation that is stored under a key, if there is one.
    pub(super) fn release_reservation(&mut self, id: &Key) -> Result<()> {
        if let Some(Reservation { holder, .. }) = self.view().get(Table::Reservations, id)? {
            let counter = Counter::Reservations(holder.name());
            // An older data folder may hold reservations that were never counted, so the counter
            // may already be zero.
            let held = self.cached.counters.get(&counter).min(1);
            self.count(counter, -(held as i64));
            self.rows.remove(Table::Reservations, id);
        }
        Ok(())
    }
}
