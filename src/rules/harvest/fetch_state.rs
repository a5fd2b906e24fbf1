//! This module decides which entries of a listing need a fetch, and how each attempt changes the
//! [`FetchState`] of its pid at its node.
//!
//! `queue_fetch` and `settle` run inside `apply`, so they must give the same result on every host.

use std::time::Duration;

use crate::model::fetch::{Fetch, FetchOutcome, FetchReason, FetchState, Objection, Refusal};
use crate::model::harvest::Extent;
use crate::model::problem::Cause;
use crate::model::record::Record;
use crate::model::retry::Retry;
use crate::model::work::{Lane, Task};
use crate::types::{NodeId, ObjectInfo, Pid, Timestamp, excerpt};

/// How often a doubtful reply is tried again. For example, a listed object may not be readable yet if its
/// node lists it before committing it.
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
    /// Makes a fetch due now. One that is already pending keeps its count of failures.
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
        // The old reason is kept where it says more than the new one.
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

    /// Records what came of an attempt. `generation` is that of the fetch which was attempted, if any.
    /// A fetch that was queued again meanwhile has another generation, and stays pending.
    pub fn settle(&mut self, outcome: FetchOutcome, generation: Option<u64>, now: Timestamp) {
        let attempted = self.fetch.take_if(|fetch| Some(fetch.generation) == generation);
        let listed = attempted.as_ref().and_then(Fetch::listed);
        match outcome {
            FetchOutcome::Taken => {
                self.refusal.take_if(|refusal| refusal.is_of_record());
            }
            FetchOutcome::Refused(objection) => self.refuse(objection, listed, now),
            FetchOutcome::BadDocument { detail, wait } => {
                self.retry_if_chances_left(attempted, wait, now);
                self.refuse(Objection::new(Cause::BadDocument, detail), listed, now);
            }
            FetchOutcome::RefusedForNow { objection, wait } => {
                self.retry_if_chances_left(attempted, wait, now);
                self.refuse(objection, listed, now);
            }
            FetchOutcome::NotFound { wait } => {
                if let Some(fetch) = attempted {
                    self.not_found(fetch, wait, now);
                }
            }
            FetchOutcome::Failed { error, wait } => {
                if let Some(fetch) = attempted {
                    self.retry(fetch, Some(excerpt(&error, 600)), wait, now);
                }
            }
            FetchOutcome::Referred { wait, .. } => {
                if let Some(fetch) = attempted {
                    self.fetch =
                        Some(Fetch { referred: true, retry: Retry::at(now + wait), ..fetch });
                }
            }
            FetchOutcome::Complained => {
                // A bad original was noted here only for its complaint. Its record shows the problem.
                self.refusal.take_if(|refusal| !refusal.is_of_record());
                if let Some(refusal) = &mut self.refusal {
                    refusal.complaint = None;
                }
            }
            FetchOutcome::ComplaintFailed { wait } => {
                if let Some(Refusal { complaint: Some(retry), .. }) = &mut self.refusal {
                    *retry = retry.after_failure(now, wait);
                }
            }
            FetchOutcome::BadOriginal(detail) => {
                self.refuse(Objection::new(Cause::BadOriginal, detail), None, now);
            }
        }
    }

    /// NotFound is the node's fault only if the node itself has said that it has the object.
    fn not_found(&mut self, fetch: Fetch, wait: Duration, now: Timestamp) {
        match fetch.reason {
            FetchReason::ReferredBy(_) | FetchReason::Recheck => self.refusal = None,
            FetchReason::SupersededBy(_) => {
                self.retry_if_chances_left(Some(fetch), wait, now);
                self.refusal = None;
            }
            FetchReason::Listed(_) if fetch.has_chances_left() => {
                self.retry(fetch, Some("listed, but not found".into()), wait, now);
            }
            FetchReason::Listed(_) | FetchReason::Synchronize => {
                let detail = "the node answers NotFound for this identifier";
                self.refuse(Objection::new(Cause::NotServed, detail), fetch.listed(), now);
            }
        }
    }

    fn retry(&mut self, fetch: Fetch, last_error: Option<String>, wait: Duration, now: Timestamp) {
        self.fetch =
            Some(Fetch { retry: fetch.retry.after_failure(now, wait), last_error, ..fetch });
    }

    fn retry_if_chances_left(&mut self, attempted: Option<Fetch>, wait: Duration, now: Timestamp) {
        if let Some(fetch) = attempted.filter(Fetch::has_chances_left) {
            self.retry(fetch, None, wait, now);
        }
    }

    /// Records a refusal. Only an objection that differs from the last one leads to a new complaint.
    fn refuse(&mut self, objection: Objection, listed: Option<Timestamp>, now: Timestamp) {
        self.refusal = Some(match self.refusal.take() {
            Some(same) if same.objection == objection => {
                Refusal { listed: listed.or(same.listed), ..same }
            }
            _ => Refusal { objection, since: now, listed, complaint: Some(Retry::at(now)) },
        });
    }

    /// The tasks that follow from this state: the fetch, and the complaint.
    pub fn tasks(&self, node: &NodeId, pid: &Pid) -> impl Iterator<Item = Task> {
        let fetch = self.fetch.as_ref().map(|fetch| {
            let is_awaited = fetch.reason == FetchReason::Synchronize || fetch.awaited_by.is_some();
            let lane = if is_awaited { Lane::Synchronize } else { Lane::Fetch };
            (lane, fetch.retry.due)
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

    /// The problems that this state shows.
    pub fn causes(&self) -> impl Iterator<Item = Cause> {
        let refusal = self.refusal.as_ref().filter(|refusal| refusal.is_of_record());
        let is_failing = self.fetch.as_ref().is_some_and(|fetch| fetch.last_error.is_some());
        let refused = refusal.map(|refusal| refusal.objection.cause);
        refused.into_iter().chain(is_failing.then_some(Cause::FetchFailing))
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

/// Whether an entry of a node's listing calls for a fetch, because it may tell us something that we
/// have not ingested.
pub fn is_news(
    entry: &ObjectInfo,
    node: &NodeId,
    record: Option<&Record>,
    fetch_state: &FetchState,
    extent: Extent,
) -> bool {
    let is_full_run = extent == Extent::Full;
    let refusal = fetch_state.refusal.as_ref();
    // A full run tries each refused record again, and has to know that the node still lists it.
    if is_full_run && refusal.is_some_and(Refusal::is_of_record) {
        return true;
    }
    let date = Some(entry.modified);
    let pending_date = fetch_state.fetch.as_ref().and_then(Fetch::listed);
    if pending_date == date || refusal.is_some_and(|refusal| refusal.listed == date) {
        return false;
    }
    let Some(record) = record else { return true };
    if record.deleted {
        return false;
    }
    let Some(copy) = record.copy_on(node) else { return true };
    // The pending fetch waits for a record of another date, which the node no longer lists.
    if pending_date.is_some() {
        return true;
    }
    let is_authority = record.is_authority(node);
    let is_stale = is_authority && is_older_than_listed(record.meta.modified, entry.modified);
    if is_full_run && (copy.is_given_up() || is_stale) {
        return true;
    }
    if !record.may_have_bytes(entry.size, &entry.checksum) {
        return true;
    }
    let has_new_date = copy.listed != date;
    if is_authority {
        has_new_date || record.second_hand
    } else if record.meta.origin.as_ref() == Some(node) && copy.listed.is_some() {
        // The owner may have restricted the object on its first node after a drain handed it over.
        has_new_date
    } else {
        // A replica's record never overrides ours, so only its presence is news.
        has_new_date && !copy.is_on_node() && !copy.is_under_way()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::start;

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
