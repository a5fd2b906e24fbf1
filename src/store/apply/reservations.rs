//! Holding identifiers for callers, in bounded numbers.

use std::time::Duration;

use super::{Applier, CommandResult};
use crate::model::caller::Caller;
use crate::model::counters::Counter;
use crate::model::reservation::Reservation;
use crate::model::tables::Table;
use crate::store::error::Result;
use crate::store::key::{Key, key};
use crate::types::{ErrorKind, Pid};

pub(super) const RESERVATION_LIFETIME: Duration = Duration::from_secs(86_400);
const MAX_RESERVATIONS_PER_CALLER: u64 = 10_000;
/// Tidying reads them all.
const MAX_RESERVATIONS: u64 = 200_000;

impl Applier<'_> {
    pub(super) fn reserve(&mut self, id: &Pid, caller: Caller) -> CommandResult {
        self.check_free(id, &caller)?;
        let (counters, own) = (&self.cached.counters, Counter::Reservations(caller.name()));
        let all = counters.sum(|counter| matches!(counter, Counter::Reservations(_)));
        let limits = [
            (counters.get(&own), MAX_RESERVATIONS_PER_CALLER, "the caller holds"),
            (all, MAX_RESERVATIONS, "all callers together hold"),
        ];
        if let Some((_, most, who)) = limits.into_iter().find(|(held, most, _)| held >= most) {
            let why =
                format!("{who} {most} reservations; each ends when it is used, or after a day");
            return Err(ErrorKind::InsufficientResources.because(why).into());
        }
        let key = key().name(id.as_str());
        self.release_reservation(&key)?;
        self.count(own, 1);
        let reservation =
            Reservation { holder: caller, expires: self.bounds.latest + RESERVATION_LIFETIME };
        self.rows.put(Table::Reservations, &key, &reservation);
        Ok(())
    }

    fn check_free(&self, id: &Pid, caller: &Caller) -> CommandResult {
        let view = self.view();
        let taken = |how| ErrorKind::IdentifierNotUnique.because(format!("{id} is {how}"));
        if view.row_of(id)?.is_some() || view.is_series(id)? {
            return Err(taken("in use").into());
        }
        match view.reservation(id, self.bounds.earliest)? {
            None => Ok(()),
            Some(earlier) if caller.is(&earlier.holder.name()) => {
                Err(taken("already reserved by the caller").into())
            }
            Some(_) => {
                Err(caller.refusal(format_args!("may not reserve {id}: someone else has")).into())
            }
        }
    }

    pub(super) fn release_reservation(&mut self, id: &Key) -> Result<()> {
        if let Some(Reservation { holder, .. }) = self.view().get(Table::Reservations, id)? {
            let counter = Counter::Reservations(holder.name());
            // An older folder may hold reservations that were never counted.
            let held = self.cached.counters.get(&counter).min(1);
            self.count(counter, -(held as i64));
            self.rows.remove(Table::Reservations, id);
        }
        Ok(())
    }
}
