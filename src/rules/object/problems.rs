//! This module finds the problems that a record shows by itself, for `d1cn problems`.

use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Outlook, Record, Safety};

/// A holder counts as behind once this many notices in a row have failed.
const MIN_FAILED_NOTICES: u32 = 4;

/// A holder that keeps failing to follow our record may be serving under old access rules.
pub fn holder_behind(record: &Record) -> Option<&ObjectCopy> {
    record.copies.iter().find(|copy| copy.failed_notices() >= MIN_FAILED_NOTICES)
}

/// Whether all that the object lacks is on its way, at the first try.
fn is_being_copied(record: &Record) -> bool {
    let is_planned = matches!(record.outlook, Outlook::Planned | Outlook::WaitsForPreferredNode);
    let has_trouble =
        |copy: &ObjectCopy| copy.is_doubted() || (copy.is_under_way() && copy.failures > 0);
    let is_moving =
        record.review_at.is_some() || record.copies.iter().any(ObjectCopy::is_under_way);
    is_planned && is_moving && !record.copies.iter().any(has_trouble)
}

/// The problem with the number of the object's good copies, if there is one.
fn shortage(record: &Record) -> Option<Cause> {
    let had_replica = record
        .copies
        .iter()
        .any(|copy| copy.verified.is_some() && !record.is_authority(&copy.node));
    match record.safety {
        Safety::Safe => None,
        Safety::Short | Safety::OneCopy if is_being_copied(record) => None,
        Safety::Short => Some(Cause::Short),
        Safety::OneCopy => Some(Cause::OneCopy),
        // Its node was free to drop it, and we never had a copy to lose.
        Safety::Lost if is_superseded(record) && !had_replica => None,
        Safety::Lost => Some(Cause::Lost),
    }
}

fn is_superseded(record: &Record) -> bool {
    record.original().is_some_and(|copy| copy.state == CopyState::Superseded)
}

/// The problems that a record shows by itself. They are indexed, so what this gives for a record that
/// an earlier release stored must never change.
pub fn causes_in(record: &Record) -> impl Iterator<Item = Cause> {
    let has_bad_original = record.original().is_some_and(ObjectCopy::is_invalidated);
    let has_failing_check = record.copies.iter().any(|copy| copy.failing_since().is_some());
    let causes = [
        shortage(record),
        record.rival_checksum().is_some().then_some(Cause::Disputed),
        has_bad_original.then_some(Cause::BadOriginal),
        has_failing_check.then_some(Cause::CheckFailing),
        holder_behind(record).is_some().then_some(Cause::NoticeFailing),
        record.format_type.is_none().then_some(Cause::UnknownFormat),
        record.second_hand.then_some(Cause::SecondHand),
        is_superseded(record).then_some(Cause::SupersededGone),
    ];
    // A deleted object has no problems.
    let causes = if record.deleted { [None; _] } else { causes };
    causes.into_iter().flatten()
}
