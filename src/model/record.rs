//! A [`Record`] is all that we know about one object: its system metadata and the state of each copy.
//!
//! These types are stored as they stand, so a change here changes the disk format.

use serde::{Deserialize, Serialize};

use super::retry::Retry;
use crate::types::{
    Algorithm, Checksum, DocumentId, FormatType, NodeId, Replica, ReplicaStatus, SystemMetadata,
    Timestamp, word_enum,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// This counts every write, unlike `serialVersion`, which counts those that clients can see.
    pub revision: u64,
    /// The system metadata. Its replica list is always empty, because `copies` takes its place.
    pub meta: SystemMetadata,
    /// The time by which `meta` is compared with an update: its date, or when we received it if
    /// that was earlier.
    pub ordered_at: Timestamp,
    /// At most one entry for each node. The original and our own copy are among them.
    pub copies: Vec<ObjectCopy>,
    pub document: DocumentState,
    /// When the planner should next review the object.
    pub review_at: Option<Timestamp>,
    pub outlook: Outlook,
    pub safety: Safety,
    /// Absent while the object's format is not in the list of formats.
    pub format_type: Option<FormatType>,
    /// The system metadata came from another holder, because the authority did not supply it.
    pub second_hand: bool,
    /// The record is a tombstone, which stays so that no harvest brings the object back.
    pub deleted: bool,
    /// The store sets this, whatever a rule puts here.
    pub latest_change: LatestChange,
}

/// What the planner expects for the object. Format 1 stored a flag here, whose values are the first two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outlook {
    /// The object waits for no node, and no copies are expected.
    Settled,
    /// The object is short of copies until some node changes.
    WaitsForAnyNode,
    /// The object is short of copies, and nothing is known to stand in their way.
    Planned,
    /// Other nodes stand in for a preferred one that was away, which gets its copy when it is back.
    WaitsForPreferredNode,
}

impl Outlook {
    pub fn waits_for_a_node(self) -> bool {
        matches!(self, Self::WaitsForAnyNode | Self::WaitsForPreferredNode)
    }
}

/// The record's place among the changes that search indexes follow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LatestChange {
    pub number: u64,
    /// Whether who may find it has ever changed, so that an index without this change may show too much.
    pub may_restrict: bool,
}

word_enum!(
    /// How well an object is protected. Copies on offline nodes are left out.
    Safety {
        /// It has all the verified replicas that it should have, and its original is not doubted.
        Safe = "safe",
        /// It is not safe, but has at least two good copies.
        Short = "short",
        /// It is not safe, and has only one good copy.
        OneCopy = "one_copy",
        /// It has no good copy.
        Lost = "lost",
    }
);

/// The Coordinating Node's own copy of science metadata or a resource map.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DocumentState {
    NotKept,
    /// The bytes are still to be fetched from a holder.
    Wanted(Retry),
    Kept(Document),
}

/// Where the bytes of a document are stored: in so many chunks under this id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub id: DocumentId,
    pub chunks: u32,
}

/// What we know of the object's copy on one node.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ObjectCopy {
    pub node: NodeId,
    pub state: CopyState,
    pub added: Timestamp,
    /// The last time that its checksum matched.
    pub verified: Option<Timestamp>,
    /// The last time that we hashed its bytes ourselves and they matched.
    pub downloaded: Option<Timestamp>,
    /// The time of the last check, whatever came of it.
    pub attempted: Option<Timestamp>,
    /// The date in the node's listing when we last ingested the node's record.
    pub listed: Option<Timestamp>,
    /// A check that is ordered, or is to be repeated.
    pub check: Option<Check>,
    /// A `systemMetadataChanged` still to be delivered.
    pub notice: Option<Retry>,
    /// Whether we have ever tried to send the node a notice about this object.
    pub ever_notified: bool,
    /// Whether the node was ever asked to make this copy.
    pub ever_asked: bool,
    /// The node was asked for the copy and has not reported, so a source may serve it the object.
    pub awaited: bool,
    /// The node has reported that it failed to make the copy.
    pub reported_failure: bool,
    /// How often the copy has failed, been invalidated or had its deletion called off, since we last
    /// downloaded it and found it sound.
    pub failures: u32,
}

/// `rules/replication/copies.rs` has a diagram of these states.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum CopyState {
    /// The planner has chosen the node, which has not been asked yet.
    Queued { source: NodeId, since: Timestamp },
    /// The node is being asked, or has been, and must have the copy by the deadline.
    Requested { source: NodeId, deadline: Timestamp, stage: Stage },
    /// The node says that it has the copy; we have yet to see its checksum.
    Reported { source: Option<NodeId>, deadline: Timestamp },
    /// We count the copy as sound. An original or an imported copy starts here, before any check.
    Good,
    /// The copy has failed one check and waits for the second, or it has failed while its node is
    /// suspected.
    Doubted { cause: String },
    /// The copy was not made, or was deleted to be made anew. The node may be asked again at `retry_at`,
    /// or never if that is absent.
    Failed { cause: String, retry_at: Option<Timestamp> },
    /// The copy is written off as bad or missing. `found` is the checksum that it has instead. From
    /// `replace_at` it may be deleted to make room for a good copy, or never if that is absent.
    Invalidated { cause: String, found: Option<Checksum>, replace_at: Option<Timestamp> },
    /// To be deleted from its node: to make room for a good copy, or because the object was deleted.
    Deleting(Retry),
    /// An original that its node dropped when the next version appeared, which DataONE allows.
    Superseded,
}

/// How far a request for a copy has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The source of a private object must first learn of the target.
    Briefing,
    /// The source has been told, so the target can be called.
    Briefed,
    /// The call to `replicate` may or may not have left.
    Calling,
    /// The call has ended, and the node's report is awaited.
    Sent,
}

/// A check of one copy that is still to be made.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub reason: CheckReason,
    pub retry: Retry,
    /// Since when a node that is up has failed to answer for this copy, or since when it is in doubt.
    pub failing_since: Option<Timestamp>,
}

word_enum!(
    /// Why a copy is checked, from the weakest reason to the strongest. A check keeps the strongest.
    CheckReason {
        Audit = "audit",
        Unlisted = "missing from the node's listing",
        Arrival = "new copy",
        Asked = "asked for",
        BeforeReplacing = "before replacing a bad copy",
        SuspectSource = "a copy made from it was bad",
    }
);

impl CheckReason {
    /// Whether such a check is paced with the audit, and waits while that is paused.
    pub fn is_routine(self) -> bool {
        matches!(self, Self::Audit | Self::Unlisted)
    }

    /// Whether such a check reads the bytes even of a good copy, rather than take the node's word.
    pub fn is_thorough(self) -> bool {
        self >= Self::Asked
    }
}

impl ObjectCopy {
    pub fn new(node: NodeId, state: CopyState, now: Timestamp) -> Self {
        Self {
            node,
            state,
            added: now,
            verified: None,
            downloaded: None,
            attempted: None,
            listed: None,
            check: None,
            notice: None,
            ever_notified: false,
            ever_asked: false,
            awaited: false,
            reported_failure: false,
            failures: 0,
        }
    }

    pub fn to_replica(&self) -> Replica {
        // The schema demands a date even for a copy that was never verified.
        let verified = self.verified.unwrap_or(self.added);
        Replica { node: self.node.clone(), status: self.status(), verified }
    }

    /// The state as DataONE's replica list shows it.
    pub fn status(&self) -> ReplicaStatus {
        match self.state {
            CopyState::Queued { .. } => ReplicaStatus::Queued,
            CopyState::Requested { .. } => ReplicaStatus::Requested,
            CopyState::Reported { .. } | CopyState::Good | CopyState::Doubted { .. } => {
                ReplicaStatus::Completed
            }
            CopyState::Failed { .. } => ReplicaStatus::Failed,
            CopyState::Invalidated { .. } | CopyState::Deleting(_) | CopyState::Superseded => {
                ReplicaStatus::Invalidated
            }
        }
    }

    pub fn awaits_thorough_check(&self) -> bool {
        self.check.is_some_and(|check| check.reason.is_thorough())
    }

    pub fn is_good(&self) -> bool {
        self.state == CopyState::Good
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.state, CopyState::Queued { .. })
    }

    pub fn is_under_way(&self) -> bool {
        use CopyState::{Queued, Reported, Requested};
        matches!(self.state, Queued { .. } | Requested { .. } | Reported { .. })
    }

    /// Whether the node has, or may have, bytes and a record of its own, sound or not.
    pub fn is_on_node(&self) -> bool {
        matches!(self.state, CopyState::Reported { .. } | CopyState::Good)
            || self.is_doubted()
            || self.is_written_off()
    }

    pub fn is_doubted(&self) -> bool {
        matches!(self.state, CopyState::Doubted { .. })
    }

    pub fn is_invalidated(&self) -> bool {
        matches!(self.state, CopyState::Invalidated { .. })
    }

    pub fn is_being_deleted(&self) -> bool {
        matches!(self.state, CopyState::Deleting(_))
    }

    /// Whether we expect nothing on the node: the copy failed, or was dropped for a later version.
    pub fn is_given_up(&self) -> bool {
        matches!(self.state, CopyState::Failed { .. } | CopyState::Superseded)
    }

    /// Whether we hold the copy to be bad or gone. Only a download that matches can restore it.
    pub fn is_written_off(&self) -> bool {
        matches!(self.state, CopyState::Invalidated { .. } | CopyState::Superseded)
    }

    /// By when a copy that was requested or reported must have been verified.
    pub fn deadline(&self) -> Option<Timestamp> {
        match self.state {
            CopyState::Requested { deadline, .. } | CopyState::Reported { deadline, .. } => {
                Some(deadline)
            }
            _ => None,
        }
    }

    /// Since when its node, although up, has given no answer for a copy that we hold to be good.
    pub fn failing_since(&self) -> Option<Timestamp> {
        if self.is_good() { self.check?.failing_since } else { None }
    }

    pub fn failed_notices(&self) -> u32 {
        self.notice.map_or(0, |retry| retry.failures)
    }

    /// Whether other copies may be made from this one.
    pub fn may_be_source(&self) -> bool {
        self.is_good() && self.check.is_none_or(|it| it.reason != CheckReason::SuspectSource)
    }

    /// Makes a check due by `now`. If one is ordered already, it keeps the stronger reason, the earlier
    /// time and `failing_since`, but its back-off starts anew.
    pub fn check_now(&mut self, reason: CheckReason, now: Timestamp) {
        self.check = Some(match self.check {
            None => Check { reason, retry: Retry::at(now), failing_since: None },
            Some(earlier) => Check {
                reason: earlier.reason.max(reason),
                retry: Retry::at(earlier.retry.due.min(now)),
                failing_since: earlier.failing_since,
            },
        });
    }
}

impl Record {
    pub fn new(meta: SystemMetadata, now: Timestamp) -> Self {
        Self {
            revision: 0,
            ordered_at: meta.modified.map_or(now, |date| date.min(now)),
            meta: SystemMetadata { replicas: Vec::new(), ..meta },
            copies: Vec::new(),
            document: DocumentState::NotKept,
            review_at: None,
            outlook: Outlook::Settled,
            safety: Safety::Safe,
            format_type: None,
            second_hand: false,
            deleted: false,
            latest_change: LatestChange::default(),
        }
    }

    pub fn copy_on(&self, node: &NodeId) -> Option<&ObjectCopy> {
        self.copies.iter().find(|copy| copy.node == *node)
    }

    pub fn copy_on_mut(&mut self, node: &NodeId) -> Option<&mut ObjectCopy> {
        self.copies.iter_mut().find(|copy| copy.node == *node)
    }

    /// The `failures` of the node's copy, or zero if it has none.
    pub fn failures_on(&self, node: &NodeId) -> u32 {
        self.copy_on(node).map_or(0, |copy| copy.failures)
    }

    pub fn is_authority(&self, node: &NodeId) -> bool {
        self.meta.authority.as_ref() == Some(node)
    }

    /// The copy on the authority.
    pub fn original(&self) -> Option<&ObjectCopy> {
        self.copy_on(self.meta.authority.as_ref()?)
    }

    pub fn has_good_copy(&self) -> bool {
        self.copies.iter().any(ObjectCopy::is_good)
    }

    /// The nodes with a good copy.
    pub fn holders(&self) -> impl Iterator<Item = &NodeId> {
        self.copies.iter().filter(|copy| copy.is_good()).map(|copy| &copy.node)
    }

    /// Whether a search finds the object without asking for archived ones.
    pub fn is_searchable(&self) -> bool {
        !self.deleted && !self.meta.archived
    }

    /// Whether we can judge its bytes ourselves, or only take each node's word.
    pub fn can_be_hashed(&self) -> bool {
        Algorithm::COMPUTABLE.contains(&self.meta.checksum.algorithm)
    }

    /// Whether bytes of this size and checksum may be the object's. A checksum in another algorithm
    /// cannot be compared, and is left to the check of the copy.
    pub fn may_have_bytes(&self, size: u64, checksum: &Checksum) -> bool {
        let is_comparable = self.meta.checksum.algorithm == checksum.algorithm;
        self.meta.size == size && (!is_comparable || self.meta.checksum == *checksum)
    }

    pub fn kept_document(&self) -> Option<Document> {
        match self.document {
            DocumentState::Kept(document) => Some(document),
            _ => None,
        }
    }

    /// The system metadata as clients see it.
    pub fn into_system_metadata(self) -> SystemMetadata {
        SystemMetadata {
            replicas: self.copies.iter().map(ObjectCopy::to_replica).collect(),
            ..self.meta
        }
    }

    /// The checksum that several copies share, when no copy has the recorded one.
    pub fn rival_checksum(&self) -> Option<&Checksum> {
        let mut found = self.copies.iter().filter_map(|copy| match &copy.state {
            CopyState::Invalidated { found, .. } => found.as_ref(),
            _ => None,
        });
        let first = found.next()?;
        let second = found.next()?;
        let unanimous = first == second && found.all(|other| other == first);
        (unanimous && !self.has_good_copy()).then_some(first)
    }
}
