//! What needs a person's eye.

use super::record::{CopyState, ObjectCopy, Record, Safety};
use crate::types::word_enum;

word_enum!(Cause {
    Lost = "no_good_copy",
    Disputed = "copies_disagree_with_record",
    OneCopy = "one_copy",
    BadOriginal = "bad_original",
    Short = "short_of_copies",
    CheckFailing = "check_failing",
    UnknownFormat = "unknown_format",
    SecondHand = "not_from_authoritative_node",
    InvalidRecord = "invalid_record",
    InvalidIdentifier = "invalid_identifier",
    ForbiddenChange = "forbidden_change",
    OlderRecord = "older_record",
    Conflict = "conflict",
    BadDocument = "bad_document",
    NotServed = "not_served",
    FetchFailing = "fetch_failing",
    HarvestGap = "harvest_gap",
    HarvestFailing = "harvest_failing",
    AwaitingApproval = "awaiting_approval",
    NodeDown = "node_down",
    NodePaused = "node_paused",
    NodeUnreconciled = "node_unreconciled",
    NodeSuspected = "node_suspected",
    AuditOverdue = "audit_overdue",
    CertificateExpiring = "certificate_expiring",
    WebhookFailing = "webhook_failing",
    UnparsedDocument = "unparsed_document",
    IndexFailing = "index_failing",
    NoticeFailing = "notice_failing",
    HostUnreachable = "host_unreachable",
    DiskFull = "disk_full",
    NoMajority = "no_majority",
    StoreDamaged = "store_damaged",
    HostDiverged = "host_diverged",
    ClockSkew = "clock_skew",
    HostsDiffer = "hosts_differ",
});

/// A holder that keeps failing to follow our record may be serving under old access rules.
pub fn holder_behind(record: &Record) -> Option<&ObjectCopy> {
    record.copies.iter().find(|copy| copy.failed_notices() >= 4)
}

/// The problems that a record shows by itself.
pub fn causes_in(record: &Record) -> impl Iterator<Item = Cause> {
    let is_bad = |state: &CopyState| matches!(state, CopyState::Invalidated { .. });
    let shortage = match record.safety {
        Safety::Safe => None,
        Safety::Short => Some(Cause::Short),
        Safety::OneCopy => Some(Cause::OneCopy),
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
    ];
    causes.into_iter().flatten().filter(|_| !record.deleted)
}
