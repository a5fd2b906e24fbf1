//! This module corrects stored dates that a clock wrote while it was ahead.
//!
//! Only a clock that is trusted may do this: to a clock that is behind, every true date lies ahead.

use std::time::Duration;

use super::clock::TOLERANCE;
use super::retry::back_off;
use crate::model::fetch::FetchState;
use crate::model::harvest::HarvestState;
use crate::model::record::{CheckReason, CopyState, DocumentState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::retry::Retry;
use crate::rules::federation::Federation;
use crate::types::Timestamp;

/// Whether `date` is later than `now` by more than two right clocks may differ.
pub fn lies_ahead(date: Timestamp, now: Timestamp) -> bool {
    date > now + TOLERANCE
}

/// Corrects a date that must be in the past.
fn correct_past(date: &mut Timestamp, now: Timestamp) {
    correct_due(date, now, now);
}

/// Sets a date to `now` if it lies ahead even of `latest`, the last date that a right clock could give.
fn correct_due(date: &mut Timestamp, latest: Timestamp, now: Timestamp) {
    if lies_ahead(*date, latest) {
        *date = now;
    }
}

pub fn corrected_member(member: &Member, now: Timestamp) -> Member {
    let mut member = member.clone();
    let dates = [
        Some(&mut member.registered),
        member.approved.as_mut(),
        member.down.as_mut().map(|outage| &mut outage.since),
        member.returned.as_mut(),
        member.audit_asked.as_mut(),
        member.drain.as_mut().map(|drain| &mut drain.since),
        member.suspected.as_mut(),
        member.unreconciled.as_mut(),
    ];
    for date in dates.into_iter().flatten() {
        correct_past(date, now);
    }
    member.believed_until =
        member.believed_until.map(|until| until.min(now + Member::BELIEVED_FOR));
    member
}

/// If any run is dated ahead, the dates of all runs are forgotten, so that a full harvest follows
/// at once.
pub fn correct_harvest(harvest: &mut HarvestState, now: Timestamp) {
    let runs = [harvest.watermark, harvest.last_run, harvest.last_full];
    if runs.into_iter().flatten().any(|date| lies_ahead(date, now)) {
        harvest.watermark = None;
        harvest.last_run = None;
        harvest.last_full = None;
    }
    if let Some(retry) = &mut harvest.retry {
        correct_due(&mut retry.due, now, now);
    }
    if let Some(distrusted) = &mut harvest.distrusted {
        correct_past(distrusted, now);
    }
}

pub fn correct_fetch_state(fetch_state: &mut FetchState, now: Timestamp) {
    if let Some(fetch) = &mut fetch_state.fetch {
        correct_due(&mut fetch.retry.due, now, now);
    }
    if let Some(refusal) = &mut fetch_state.refusal {
        correct_past(&mut refusal.since, now);
        if let Some(complaint) = &mut refusal.complaint {
            correct_due(&mut complaint.due, now, now);
        }
    }
}

/// Every change to a record begins with this, so a sweep corrects them all.
pub fn correct_record(record: &mut Record, federation: &Federation) {
    if !federation.is_clock_trusted {
        return;
    }
    let now = federation.now;
    if lies_ahead(record.ordered_at, now) {
        // We cannot tell when our own change really came, so any later change of the node's wins.
        let listed = record.original().and_then(|copy| copy.listed);
        if record.meta.modified != listed {
            record.meta.modified = Some(now);
        }
        record.ordered_at = listed.or(record.meta.uploaded).unwrap_or_default().min(now);
    }
    let longest_wait = back_off(federation.first_wait(), u32::MAX);
    let request_timeout = federation.settings.replication.request_timeout.0;
    if let Some(at) = &mut record.review_at {
        correct_due(at, now + longest_wait.max(request_timeout), now);
    }
    if let DocumentState::Wanted(retry) = &mut record.document {
        correct_retry(retry, federation);
    }
    let size = record.meta.size;
    for copy in &mut record.copies {
        correct_copy(copy, size, federation);
    }
}

fn correct_retry(retry: &mut Retry, federation: &Federation) {
    // The first waits for a copy's arrival do not follow the settings.
    let first_wait = federation.first_wait().max(Duration::from_secs(1));
    correct_due(
        &mut retry.due,
        federation.now + back_off(first_wait, retry.failures),
        federation.now,
    );
}

fn correct_copy(copy: &mut ObjectCopy, size: u64, federation: &Federation) {
    let now = federation.now;
    let was_checked_ahead = copy.attempted.is_some_and(|at| lies_ahead(at, now));
    let failing_since = copy.check.as_mut().and_then(|check| check.failing_since.as_mut());
    let past =
        [Some(&mut copy.added), copy.verified.as_mut(), copy.attempted.as_mut(), failing_since];
    for date in past.into_iter().flatten() {
        correct_past(date, now);
    }
    // A recent download permits a deletion, so a download of unknown age is forgotten instead.
    copy.downloaded.take_if(|at| lies_ahead(*at, now));
    if let Some(check) = &mut copy.check {
        correct_retry(&mut check.retry, federation);
    }
    if let Some(notice) = &mut copy.notice {
        correct_retry(notice, federation);
    }
    match &mut copy.state {
        CopyState::Queued { since, .. } => correct_past(since, now),
        CopyState::Requested { deadline, .. } | CopyState::Reported { deadline, .. } => {
            let latest = federation.deadline_for(size);
            if lies_ahead(*deadline, latest) {
                *deadline = latest;
            }
        }
        CopyState::Failed { retry_at: Some(at), .. }
        | CopyState::Invalidated { replace_at: Some(at), .. } => {
            correct_due(at, federation.after_back_off(u32::MAX), now)
        }
        CopyState::Deleting(retry) => correct_retry(retry, federation),
        _ => {}
    }
    // The corrected date may be later than the check really was, so the copy is checked again.
    if was_checked_ahead && copy.is_on_node() {
        copy.check_now(CheckReason::Audit, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::change::{Change, Finding};
    use crate::model::clock::Bounds;
    use crate::rules::fixtures::{Story, id, start, wants};

    const YEAR: Duration = Duration::from_secs(365 * 86_400);

    /// The dates in a record's debug text that are in the year after the story began, or later.
    fn dates_ahead(record: &Record) -> Vec<Timestamp> {
        let text = format!("{record:?}");
        let dates = text.split([' ', ',', '(', ')']).filter_map(|word| word.parse().ok());
        dates.filter(|date| *date >= start() + YEAR).collect()
    }

    fn written_a_year_ahead() -> Story {
        let mut story = Story::new("ABC", wants(2, ""));
        story.federation.now = start() + YEAR;
        let found = story.record.meta.checksum.clone();
        let finding = Finding::Checksum { found, downloaded: true };
        story.change(Change::Checked { node: id("A"), finding }).unwrap();
        story.plan();
        story.change(Change::Request { target: id("B") }).unwrap();
        story.record.meta.modified = Some(story.federation.now);
        story.record.ordered_at = story.federation.now;
        story.federation.now = start();
        story
    }

    #[test]
    fn no_date_of_a_record_stays_ahead_and_its_copies_are_checked_again() {
        let mut story = written_a_year_ahead();
        assert!(dates_ahead(&story.record).len() > 8);
        story.change(Change::Review).unwrap();
        assert_eq!(dates_ahead(&story.record), []);
        assert!(story.record.original().unwrap().check.is_some());
    }

    #[test]
    fn a_clock_in_doubt_corrects_nothing_and_a_right_record_is_left_alone() {
        let mut story = written_a_year_ahead();
        let written = story.record.clone();
        story.federation.is_clock_trusted = false;
        story.federation.bounds = Some(Bounds { earliest: start(), latest: start() + YEAR });
        correct_record(&mut story.record, &story.federation);
        assert_eq!(story.record, written);
        story.federation.is_clock_trusted = true;
        story.federation.now = start() + YEAR;
        correct_record(&mut story.record, &story.federation);
        assert_eq!(story.record, written);
    }
}
