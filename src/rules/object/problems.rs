//! What needs a person's eye.

use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Outlook, Record, Safety};

/// A holder that keeps failing to follow our record may be serving under old access rules.
pub fn holder_behind(record: &Record) -> Option<&ObjectCopy> {
    record.copies.iter().find(|copy| copy.failed_notices() >= 4)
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

/// The problems that a record shows by itself. They are indexed, so what this gives for a record that
/// an earlier release stored must never change.
pub fn causes_in(record: &Record) -> impl Iterator<Item = Cause> {
    let is_bad = |state: &CopyState| matches!(state, CopyState::Invalidated { .. });
    let is_superseded = record.original().is_some_and(|copy| copy.state == CopyState::Superseded);
    let had_replica = record
        .copies
        .iter()
        .any(|copy| copy.verified.is_some() && !record.is_authority(&copy.node));
    let shortage = match record.safety {
        Safety::Safe => None,
        Safety::Short | Safety::OneCopy if is_being_copied(record) => None,
        Safety::Short => Some(Cause::Short),
        Safety::OneCopy => Some(Cause::OneCopy),
        // Its node was free to drop it, and we never had a copy to lose.
        Safety::Lost if is_superseded && !had_replica => None,
        Safety::Lost => Some(Cause::Lost),
    };
    let causes = [
        shortage,
        record.rival_checksum().map(|_| Cause::Disputed),
        record.original().filter(|copy| is_bad(&copy.state)).map(|_| Cause::BadOriginal),
        record.copies.iter().find_map(ObjectCopy::failing_since).map(|_| Cause::CheckFailing),
        holder_behind(record).map(|_| Cause::NoticeFailing),
        record.format_type.is_none().then_some(Cause::UnknownFormat),
        record.second_hand.then_some(Cause::SecondHand),
        is_superseded.then_some(Cause::SupersededGone),
    ];
    causes.into_iter().flatten().filter(|_| !record.deleted)
}
