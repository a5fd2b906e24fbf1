//! These are the causes under which `d1cn problems` lists what needs an operator.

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
    SupersededGone = "superseded_version_gone",
    KeyNotRsa = "tls_key_not_rsa",
    NodeNotRecognised = "node_not_recognised",
});

impl Cause {
    /// A lower rank is listed first. Trouble with one host or node explains the problems of many objects,
    /// and must not be buried under them.
    pub fn rank(self) -> u8 {
        use Cause::*;
        match self {
            HostUnreachable | DiskFull | NoMajority | StoreDamaged | HostDiverged | ClockSkew
            | HostsDiffer => 0,
            NodeDown | NodeSuspected | NodePaused | NodeUnreconciled | HarvestFailing
            | HarvestGap => 1,
            SupersededGone => 3,
            _ => 2,
        }
    }
}
