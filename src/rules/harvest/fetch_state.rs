//! What is pending, or was refused, for one pid at one node. Stored, and changed inside `apply`.

use crate::model::fetch::{Fetch, FetchOutcome, FetchReason, FetchState, Objection, Refusal};
use crate::model::harvest::Extent;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, Record};
use crate::model::retry::Retry;
use crate::model::work::{Lane, Task};
use crate::types::{NodeId, ObjectInfo, Pid, Timestamp, excerpt};

/// A listed object may not be readable yet, if its node lists before it commits.
const MAX_RETRIES: u32 = 2;

impl Fetch {
    /// Whether a record of this date is the one that the listing showed. Some nodes always list a
    /// moment later than the record says, so a small difference counts once it has outlasted the retries.
    pub fn is_answered_by(&self, modified: Option<Timestamp>, listed: Timestamp) -> bool {
        let is_close = modified.is_some_and(|date| date.millis().abs_diff(listed.millis()) < 1000);
        is_as_listed(modified, listed) || (is_close && !self.has_chances_left())
    }

    pub fn has_chances_left(&self) -> bool {
        self.retry.failures < MAX_RETRIES
    }
}

impl FetchState {
    pub fn queue_fetch(&mut self, reason: FetchReason, generation: u64, now: Timestamp) {
        let mut fetch = self.fetch.take().unwrap_or(Fetch {
            generation,
            reason: FetchReason::Recheck,
            retry: Retry::at(now),
            last_error: None,
            referred: false,
            awaited_by: None,
        });
        fetch.generation = generation;
        fetch.retry.due = fetch.retry.due.min(now);
        if let FetchReason::ReferredBy(holder) = &reason {
            fetch.awaited_by = Some(holder.clone());
        }
        fetch.reason = match (fetch.reason, reason) {
            (_, reason @ FetchReason::SupersededBy(_)) => reason,
            (kept @ FetchReason::Synchronize, _) | (kept, FetchReason::Recheck) => kept,
            (
                kept @ (FetchReason::Listed(_) | FetchReason::SupersededBy(_)),
                FetchReason::ReferredBy(_),
            ) => kept,
            (_, reason) => reason,
        };
        self.fetch = Some(fetch);
    }

    /// Records what came of an attempt. `generation` names the fetch, if one was the cause.
    pub fn settle(&mut self, outcome: FetchOutcome, generation: Option<u64>, now: Timestamp) {
        let attempted = self.fetch.take_if(|fetch| Some(fetch.generation) == generation);
        let listed = attempted.as_ref().and_then(Fetch::listed);
        let again = |fetch: Fetch, wait, last_error| Fetch {
            retry: fetch.retry.after_failure(now, wait),
            last_error,
            ..fetch
        };
        let second_chance = |fetch: Option<Fetch>, wait| {
            fetch.filter(Fetch::has_chances_left).map(|fetch| again(fetch, wait, None))
        };
        match (outcome, attempted) {
            (FetchOutcome::Taken, _) => {
                drop(self.refusal.take_if(|it| it.objection.cause != Cause::BadOriginal))
            }
            (FetchOutcome::Refused(objection), _) => self.refuse(objection, listed, now),
            (FetchOutcome::BadDocument { detail, wait }, fetch) => {
                self.fetch = second_chance(fetch, wait).or(self.fetch.take());
                self.refuse(Objection::new(Cause::BadDocument, detail), listed, now);
            }
            (FetchOutcome::RefusedForNow { objection, wait }, fetch) => {
                self.fetch = second_chance(fetch, wait).or(self.fetch.take());
                self.refuse(objection, listed, now);
            }
            (FetchOutcome::NotFound { wait }, Some(fetch)) => match fetch.reason {
                FetchReason::ReferredBy(_) | FetchReason::Recheck => self.refusal = None,
                FetchReason::SupersededBy(_) => {
                    self.fetch = second_chance(Some(fetch), wait);
                    self.refusal = None;
                }
                FetchReason::Listed(_) if fetch.has_chances_left() => {
                    self.fetch = Some(again(fetch, wait, Some("listed, but not found".into())));
                }
                _ => {
                    let detail = "the node answers NotFound for this identifier";
                    self.refuse(Objection::new(Cause::NotServed, detail), listed, now);
                }
            },
            (FetchOutcome::Failed { error, wait }, Some(fetch)) => {
                self.fetch = Some(again(fetch, wait, Some(excerpt(&error, 600))));
            }
            (FetchOutcome::Referred { wait, .. }, Some(fetch)) => {
                self.fetch = Some(Fetch { referred: true, retry: Retry::at(now + wait), ..fetch });
            }
            (FetchOutcome::Complained, _) => {
                // Once told, a bad original is on show through its record.
                self.refusal.take_if(|it| it.objection.cause == Cause::BadOriginal);
                self.refusal.iter_mut().for_each(|refusal| refusal.complaint = None);
            }
            (FetchOutcome::ComplaintFailed { wait }, _) => {
                let complaint = self.refusal.iter_mut().flat_map(|refusal| &mut refusal.complaint);
                complaint.for_each(|retry| *retry = retry.after_failure(now, wait));
            }
            (FetchOutcome::BadOriginal(detail), _) => {
                self.refuse(Objection::new(Cause::BadOriginal, detail), None, now);
            }
            (
                FetchOutcome::NotFound { .. }
                | FetchOutcome::Failed { .. }
                | FetchOutcome::Referred { .. },
                None,
            ) => {}
        }
    }

    /// The node hears of each distinct objection once.
    fn refuse(&mut self, objection: Objection, listed: Option<Timestamp>, now: Timestamp) {
        self.refusal = Some(match self.refusal.take() {
            Some(same) if same.objection == objection => {
                Refusal { listed: listed.or(same.listed), ..same }
            }
            _ => Refusal { objection, since: now, listed, complaint: Some(Retry::at(now)) },
        });
    }

    pub fn tasks(&self, node: &NodeId, pid: &Pid) -> impl Iterator<Item = Task> {
        let fetch = self.fetch.as_ref().map(|fetch| {
            let pressing = fetch.reason == FetchReason::Synchronize || fetch.awaited_by.is_some();
            (if pressing { Lane::Synchronize } else { Lane::Fetch }, fetch.retry.due)
        });
        let complaint = self.refusal.as_ref().and_then(|refusal| refusal.complaint);
        let due = fetch.into_iter().chain(complaint.map(|retry| (Lane::Complain, retry.due)));
        due.map(|(lane, due)| Task {
            node: node.clone(),
            lane,
            source: None,
            due,
            pid: pid.clone(),
        })
    }

    pub fn causes(&self) -> impl Iterator<Item = Cause> {
        let failing = self.fetch.as_ref().and_then(|fetch| fetch.last_error.as_ref());
        let refused = self.refusal.as_ref().map(|refusal| refusal.objection.cause);
        let refused = refused.filter(|cause| *cause != Cause::BadOriginal);
        refused.into_iter().chain(failing.map(|_| Cause::FetchFailing))
    }
}

/// Whether a record has the date of its entry in the listing, or none at all.
pub fn is_as_listed(modified: Option<Timestamp>, listed: Timestamp) -> bool {
    let Some(modified) = modified else { return true };
    // Some nodes round the date in one place and cut it in the other, to the second or the millisecond.
    let is_whole_second = |date: Timestamp| date.millis() % 1000 == 0;
    let rounding = if is_whole_second(modified) || is_whole_second(listed) { 999 } else { 1 };
    modified.millis().abs_diff(listed.millis()) <= rounding
}

/// Whether a record is from before the change that its entry in the listing shows.
fn is_older_than_listed(modified: Option<Timestamp>, listed: Timestamp) -> bool {
    modified < Some(listed) && !is_as_listed(modified, listed)
}

/// Whether an entry of a node's listing tells us anything that we have not taken in.
pub fn is_news(
    entry: &ObjectInfo,
    node: &NodeId,
    record: Option<&Record>,
    fetch_state: &FetchState,
    extent: Extent,
) -> bool {
    // A full run tries each refusal again, and has to know that the node still lists it.
    if extent == Extent::Full
        && fetch_state.refusal.as_ref().is_some_and(|it| it.objection.cause != Cause::BadOriginal)
    {
        return true;
    }
    let date = Some(entry.modified);
    let dealt_with = fetch_state.fetch.as_ref().is_some_and(|fetch| fetch.listed() == date)
        || fetch_state.refusal.as_ref().is_some_and(|refusal| refusal.listed == date);
    let Some(record) = record else { return !dealt_with };
    if dealt_with || record.deleted {
        return false;
    }
    let Some(copy) = record.copy_on(node) else { return true };
    // A fetch may be waiting for a date that the node no longer lists.
    let is_misled = fetch_state.fetch.as_ref().is_some_and(|fetch| fetch.listed().is_some());
    let is_given_up = matches!(copy.state, CopyState::Failed { .. } | CopyState::Superseded);
    let is_stale =
        record.is_authority(node) && is_older_than_listed(record.meta.modified, entry.modified);
    if is_misled || (extent == Extent::Full && (is_given_up || is_stale)) {
        return true;
    }
    let checksum = &record.meta.checksum;
    let same_bytes = entry.size == record.meta.size
        && (entry.checksum == *checksum || entry.checksum.algorithm != checksum.algorithm);
    if record.is_authority(node) {
        !same_bytes || copy.listed != date || record.second_hand
    } else if record.meta.origin.as_ref() == Some(node) && copy.listed.is_some() {
        // Its owner may have closed it there after a drain handed it over.
        !same_bytes || copy.listed != date
    } else {
        // A replica's record never overrides ours, so only its presence is news.
        !same_bytes || !(copy.is_on_node() || copy.is_under_way() || copy.listed == date)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::start;
    use std::time::Duration;

    const WAIT: Duration = Duration::from_secs(60);

    fn listed() -> FetchState {
        let mut fetch_state = FetchState::default();
        fetch_state.queue_fetch(FetchReason::Listed(start()), 1, start());
        fetch_state
    }

    #[test]
    fn a_fetch_reason_that_arrives_during_a_fetch_outlives_it() {
        let mut fetch_state = listed();
        fetch_state.queue_fetch(FetchReason::Synchronize, 2, start());
        fetch_state.settle(FetchOutcome::Taken, Some(1), start());
        assert!(fetch_state.fetch.is_some());
        fetch_state.settle(FetchOutcome::Taken, Some(2), start());
        assert_eq!(fetch_state, FetchState::default());
    }

    #[test]
    fn a_listed_object_that_stays_not_found_ends_on_show() {
        let mut fetch_state = listed();
        let causes = [(); 3].map(|()| {
            fetch_state.settle(FetchOutcome::NotFound { wait: WAIT }, Some(1), start());
            fetch_state.causes().collect::<Vec<_>>()
        });
        assert_eq!(causes, [[Cause::FetchFailing], [Cause::FetchFailing], [Cause::NotServed]]);
    }

    #[test]
    fn the_node_hears_of_one_objection_once() {
        let mut fetch_state = FetchState::default();
        let mut refuse = |detail| {
            fetch_state.settle(
                FetchOutcome::Refused(Objection::new(Cause::Conflict, detail)),
                None,
                start(),
            );
            let complains = fetch_state.refusal.as_ref().unwrap().complaint.is_some();
            fetch_state.settle(FetchOutcome::Complained, None, start());
            complains
        };
        assert_eq!([refuse("a"), refuse("a"), refuse("b")], [true, false, true]);
    }

    #[test]
    fn a_record_a_moment_older_than_its_entry_is_accepted_only_after_the_retries() {
        let listed = Timestamp::from_millis(5_500);
        let mut fetch_state = FetchState::default();
        fetch_state.queue_fetch(FetchReason::Listed(listed), 1, listed);
        let mut fetch = fetch_state.fetch.unwrap();
        let verdicts = |fetch: &Fetch| {
            [5_499, 5_000, 5_495, 4_400]
                .map(|at| fetch.is_answered_by(Some(Timestamp::from_millis(at)), listed))
        };
        assert_eq!(verdicts(&fetch), [true, true, false, false]);
        fetch.retry.failures = MAX_RETRIES;
        assert_eq!(verdicts(&fetch), [true, true, true, false]);
    }
}
