//! The registry holds the nodes and formats of the federation, the live settings, and which host calls
//! which node.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::settings::MemberSettings;
use crate::types::{
    ApiError, ApiVersion, ErrorKind, Format, FormatId, HostName, Node, NodeId, NodeState,
    ServiceName, Subject, Timestamp,
};

/// The registry is small enough to live in memory. Each change makes a new value.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Registry {
    pub members: BTreeMap<NodeId, Arc<Member>>,
    pub formats: Arc<BTreeMap<FormatId, Format>>,
    pub assignment: Assignment,
    /// Live settings, as TOML values under keys like `audit.period`.
    pub overrides: BTreeMap<String, String>,
}

/// A registered Member Node, approved or not: its own node document, and what we have recorded about it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub node: Node,
    pub registered: Timestamp,
    /// Who sent the registration, which need not be one of the subjects that it claims.
    pub registrant: Option<Subject>,
    pub approved: Option<Timestamp>,
    /// An update that changes the node's address or subjects, and so waits for approval.
    pub proposed: Option<Node>,
    /// An operator has stopped our calls to the node.
    pub paused: bool,
    pub down: Option<Outage>,
    /// When it last came back from being offline. Its copies count again once verified since.
    pub returned: Option<Timestamp>,
    /// Copies last checked before this are due at once.
    pub audit_asked: Option<Timestamp>,
    pub drain: Option<Drain>,
    /// Since when most of its checks have been failing. Its copies are then doubted, but not invalidated.
    pub suspected: Option<Timestamp>,
    /// An operator has said that the node's failed checks are real, so it is not suspected until then.
    pub believed_until: Option<Timestamp>,
    /// When a backup was restored or the node was imported. Our records may be older than the node's, so
    /// the node is sent nothing until they have been compared.
    pub unreconciled: Option<Timestamp>,
    /// When the certificate that the node serves expires.
    pub server_certificate: Option<Timestamp>,
    /// When the certificate with which the node calls us expires.
    pub client_certificate: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outage {
    pub since: Timestamp,
    pub cause: String,
    /// The node has been down for so long that its copies do not count.
    pub offline: bool,
}

/// A node is drained before it leaves: its objects get copies elsewhere.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub since: Timestamp,
    /// The node that is to become the authority for this node's originals.
    pub successor: Option<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLimits {
    pub connections: NonZeroU32,
    pub requests_per_second: NonZeroU32,
}

// The keys of the properties in a node document that we understand.
pub const CONNECTIONS_PROPERTY: &str = "max_connections";
pub const RATE_PROPERTY: &str = "max_requests_per_second";
pub const ZONE_PROPERTY: &str = "zone";

impl Member {
    /// How long an operator's word that its failed checks are real holds.
    pub const BELIEVED_FOR: Duration = Duration::from_secs(86_400);

    pub fn new(node: Node, now: Timestamp) -> Self {
        Self {
            node,
            registered: now,
            registrant: None,
            audit_asked: None,
            approved: None,
            proposed: None,
            paused: false,
            down: None,
            returned: None,
            drain: None,
            suspected: None,
            believed_until: None,
            unreconciled: None,
            server_certificate: None,
            client_certificate: None,
        }
    }

    pub fn is_approved(&self) -> bool {
        self.approved.is_some()
    }

    pub fn is_up(&self) -> bool {
        self.down.is_none() && self.node.state != NodeState::Down
    }

    /// Whether calls to it go out and can be expected to get an answer.
    pub fn is_callable(&self) -> bool {
        self.is_up() && !self.paused
    }

    pub fn is_offline(&self) -> bool {
        self.down.as_ref().is_some_and(|outage| outage.offline)
    }

    /// Whether an operator's word that the node's failed checks are real still holds.
    pub fn is_believed(&self, now: Timestamp) -> bool {
        self.believed_until.is_some_and(|until| now < until)
    }

    /// Starts a drain, unless one is under way. Without a `successor`, one that was named before stands.
    pub fn begin_drain(&mut self, successor: Option<NodeId>, now: Timestamp) {
        let drain = self.drain.get_or_insert(Drain { since: now, successor: None });
        if successor.is_some() {
            drain.successor = successor;
        }
    }

    /// The version in which we call it.
    pub fn version(&self) -> ApiVersion {
        let offered = |service| self.node.version_of(service);
        offered(ServiceName::Read).or(offered(ServiceName::Core)).unwrap_or(ApiVersion::V1)
    }

    pub fn has_subject(&self, subject: &Subject) -> bool {
        self.node.subjects.iter().any(|own| own.same_as(subject))
    }

    pub fn limits(&self, defaults: &MemberSettings) -> NodeLimits {
        let own = |key| self.node.property(key).and_then(|value| value.parse().ok());
        NodeLimits {
            connections: own(CONNECTIONS_PROPERTY).unwrap_or(defaults.connections),
            requests_per_second: own(RATE_PROPERTY).unwrap_or(defaults.requests_per_second),
        }
    }
}

impl Registry {
    /// The node, whether or not it is approved.
    pub fn member(&self, id: &NodeId) -> Result<&Member, ApiError> {
        let unknown = || ErrorKind::NotFound.because(format_args!("no node is registered as {id}"));
        self.members.get(id).map(Arc::as_ref).ok_or_else(unknown)
    }

    /// The format to store for one that was read from a document of this version. A v1 document cannot
    /// express a media type or an extension, so their absence does not mean "remove them".
    pub fn completed_format(&self, mut format: Format, version: Option<ApiVersion>) -> Format {
        if version == Some(ApiVersion::V1)
            && let Some(known) = self.formats.get(&format.id)
        {
            format.media_type = format.media_type.or_else(|| known.media_type.clone());
            format.extension = format.extension.or_else(|| known.extension.clone());
        }
        format
    }

    pub fn approved(&self, id: &NodeId) -> Option<&Member> {
        self.members.get(id).map(Arc::as_ref).filter(|member| member.is_approved())
    }

    pub fn all_approved(&self) -> impl Iterator<Item = &Member> {
        self.members.values().map(Arc::as_ref).filter(|member| member.is_approved())
    }
}

/// A change to a registered node, by an operator or by its member actor.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum NodeChange {
    Approve,
    Pause,
    Resume,
    /// Lifts a suspicion: the node's failed checks are real.
    Believe,
    EndDrain,
    /// Makes all of the node's copies due for a check.
    Audit,
    Drain {
        successor: Option<NodeId>,
    },
    Down {
        cause: String,
    },
    Offline,
    Up,
    Suspect,
    /// Lifts a suspicion: the node's checks pass again.
    Trust,
    Reconciled,
    ServerCertificate(Timestamp),
    ClientCertificate(Timestamp),
}

impl NodeChange {
    pub fn describe(&self) -> String {
        match self {
            Self::Approve => "approved".into(),
            Self::Pause => "paused".into(),
            Self::Resume => "resumed".into(),
            Self::Believe => "no longer suspected: its failed copies will be replaced".into(),
            Self::EndDrain => "no longer draining".into(),
            Self::Audit => "due for an audit of all its copies".into(),
            Self::Drain { successor: Some(successor) } => format!("draining to {successor}"),
            Self::Drain { successor: None } => "draining".into(),
            Self::Down { cause } => format!("down: {cause}"),
            Self::Offline => "offline: its copies no longer count".into(),
            Self::Up => "up".into(),
            Self::Suspect => "suspected: most of its recent checks failed".into(),
            Self::Trust => "no longer suspected".into(),
            Self::Reconciled => "reconciled with the restored catalogue".into(),
            Self::ServerCertificate(end) => format!("serves a certificate valid until {end}"),
            Self::ClientCertificate(end) => format!("calls with a certificate valid until {end}"),
        }
    }
}

/// Which host calls which node. The epoch rises with each change.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    pub epoch: u64,
    pub nodes: BTreeMap<NodeId, NodeAssignment>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeAssignment {
    pub host: HostName,
    /// The epoch in which this host got the node.
    pub since_epoch: u64,
    /// Whether another host had it before, and may still be calling it.
    pub taken_over: bool,
}
