//! All that we know about one object. Stored as it stands: a change here changes the disk format.

use serde::{Deserialize, Serialize};

use super::retry::Retry;
use crate::types::{
    Algorithm, Checksum, DocumentId, FormatType, NodeId, Replica, ReplicaStatus, SystemMetadata,
    Timestamp, word_enum,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Counts every write, unlike `serialVersion`, which counts those that clients can see.
    pub revision: u64,
    /// Its replica list is empty: `copies` holds the truth.
    pub meta: SystemMetadata,
    /// Where `meta` stands among updates: its date, or when we received it if that was earlier.
    pub ordered_at: Timestamp,
    pub copies: Vec<ObjectCopy>,
    pub document: DocumentState,
    /// When the planner should look next.
    pub review_at: Option<Timestamp>,
    pub outlook: Outlook,
    pub safety: Safety,
    /// Absent while its format is not in the list.
    pub format_type: Option<FormatType>,
    /// Taken from a holder because the authoritative node did not supply it.
    pub second_hand: bool,
    /// A tombstone: it stays so that no harvest brings the object back.
    pub deleted: bool,
    /// Given by the store, whatever a rule puts here.
    pub latest_change: LatestChange,
}

/// What the planner expects for the object. Format 1 stored a flag here, whose values are the first two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outlook {
    Settled,
    /// It is short of copies until some node changes.
    WaitsForAnyNode,
    /// It is short of copies, and nothing is known to stand in their way.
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

word_enum!(Safety {
    Safe = "safe",
    Short = "short",
    OneCopy = "one_copy",
    Lost = "lost",
});

/// The Coordinating Node's own copy of science metadata or a resource map.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DocumentState {
    NotKept,
    Wanted(Retry),
    Kept(Document),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub id: DocumentId,
    pub chunks: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ObjectCopy {
    pub node: NodeId,
    pub state: CopyState,
    pub added: Timestamp,
    /// The last time that its checksum matched.
    pub verified: Option<Timestamp>,
    /// The last time that we hashed its bytes ourselves and they matched.
    pub downloaded: Option<Timestamp>,
    /// The last check, whatever came of it.
    pub attempted: Option<Timestamp>,
    /// The date in the node's listing when we last took in its record.
    pub listed: Option<Timestamp>,
    pub check: Option<Check>,
    /// A `systemMetadataChanged` still to be delivered.
    pub notice: Option<Retry>,
    pub ever_notified: bool,
    pub ever_asked: bool,
    /// Asked and not yet heard from, so the source may serve it.
    pub awaited: bool,
    pub reported_failure: bool,
    /// Requests to this node that ended badly, since the last that ended well.
    pub failures: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum CopyState {
    Queued {
        source: NodeId,
        since: Timestamp,
    },
    Requested {
        source: NodeId,
        deadline: Timestamp,
        stage: Stage,
    },
    /// The node says that it has the copy; we have yet to see its checksum.
    Reported {
        source: Option<NodeId>,
        deadline: Timestamp,
    },
    Good,
    /// It has failed one check and waits for the second look, or its whole node is under suspicion.
    Doubted {
        cause: String,
    },
    Failed {
        cause: String,
        retry_at: Option<Timestamp>,
    },
    Invalidated {
        cause: String,
        found: Option<Checksum>,
        replace_at: Option<Timestamp>,
    },
    /// To be deleted from its node: to make room for a good copy, or because the object was deleted.
    Deleting(Retry),
    /// An original that its node dropped when the next version appeared, which DataONE allows.
    Superseded,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// The source of a private object must first learn of the target.
    Briefing,
    Briefed,
    /// The call may or may not have left.
    Calling,
    Sent,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Check {
    pub reason: CheckReason,
    pub retry: Retry,
    /// Since when a node that is up has failed to answer for this copy, or since when it is in doubt.
    pub failing_since: Option<Timestamp>,
}

word_enum!(
    /// Ordered: a later reason replaces an earlier one.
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

    /// Whether we hold it to be bad or gone. Only its bytes can bring it back.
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
        self.check.filter(|_| self.is_good())?.failing_since
    }

    pub fn failed_notices(&self) -> u32 {
        self.notice.map_or(0, |retry| retry.failures)
    }

    pub fn may_be_source(&self) -> bool {
        self.is_good() && self.check.is_none_or(|it| it.reason != CheckReason::SuspectSource)
    }

    /// Brings a check forward, keeping the stronger reason.
    pub fn check_now(&mut self, reason: CheckReason, now: Timestamp) {
        let earlier = self.check;
        self.check = Some(Check {
            reason: earlier.map_or(reason, |it| it.reason.max(reason)),
            retry: Retry::at(earlier.map_or(now, |it| it.retry.due.min(now))),
            failing_since: earlier.and_then(|it| it.failing_since),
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

    pub fn is_authority(&self, node: &NodeId) -> bool {
        self.meta.authority.as_ref() == Some(node)
    }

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

    pub fn is_searchable(&self) -> bool {
        !self.deleted && !self.meta.archived
    }

    /// Whether we can judge its bytes ourselves, or only take each node's word.
    pub fn can_be_hashed(&self) -> bool {
        Algorithm::COMPUTABLE.contains(&self.meta.checksum.algorithm)
    }

    pub fn kept_document(&self) -> Option<Document> {
        match self.document {
            DocumentState::Kept(document) => Some(document),
            _ => None,
        }
    }

    /// The system metadata as clients see it.
    pub fn into_system_metadata(self) -> SystemMetadata {
        let replica = |copy: ObjectCopy| Replica {
            status: copy.status(),
            // The schema demands a date even for a copy that was never verified.
            verified: copy.verified.unwrap_or(copy.added),
            node: copy.node,
        };
        SystemMetadata { replicas: self.copies.into_iter().map(replica).collect(), ..self.meta }
    }

    /// The checksum that several copies share, when no copy has the recorded one.
    pub fn rival_checksum(&self) -> Option<&Checksum> {
        let mut found = self.copies.iter().filter_map(|copy| match &copy.state {
            CopyState::Invalidated { found, .. } => found.as_ref(),
            _ => None,
        });
        let (first, second) = (found.next()?, found.next()?);
        let unanimous = first == second && found.all(|other| other == first);
        (unanimous && !self.has_good_copy()).then_some(first)
    }
}
