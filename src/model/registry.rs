//! The nodes and formats of the federation, and which host calls which node.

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

/// Small enough to live in memory. Each change makes a new one.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Registry {
    pub members: BTreeMap<NodeId, Arc<Member>>,
    pub formats: Arc<BTreeMap<FormatId, Format>>,
    pub assignment: Assignment,
    /// Live settings, as TOML values under keys like `audit.period`.
    pub overrides: BTreeMap<String, String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub node: Node,
    pub registered: Timestamp,
    /// Who sent the registration, which need not be one of the subjects that it claims.
    pub registrant: Option<Subject>,
    pub approved: Option<Timestamp>,
    /// An update that changes the node's address or subjects, and so waits for approval.
    pub proposed: Option<Node>,
    pub paused: bool,
    pub down: Option<Outage>,
    /// When it last came back from being offline. Its copies count again once verified since.
    pub returned: Option<Timestamp>,
    /// Copies last checked before this are due at once.
    pub audit_asked: Option<Timestamp>,
    pub drain: Option<Drain>,
    pub suspected: Option<Timestamp>,
    /// An operator has said to believe its failed checks until then.
    pub believed_until: Option<Timestamp>,
    /// When a backup was restored. Our records may be older than the node's, so it is sent
    /// nothing until they have been compared.
    pub unreconciled: Option<Timestamp>,
    /// When the certificate that it serves runs out, and the one that it calls us with.
    pub server_certificate: Option<Timestamp>,
    pub client_certificate: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outage {
    pub since: Timestamp,
    pub cause: String,
    /// Down for so long that its copies no longer count.
    pub offline: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub since: Timestamp,
    pub successor: Option<NodeId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeLimits {
    pub connections: NonZeroU32,
    pub requests_per_second: NonZeroU32,
}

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

    /// Without a `successor`, any set before stands.
    pub fn begin_drain(&mut self, successor: Option<NodeId>, now: Timestamp) {
        let drain = self.drain.get_or_insert(Drain { since: now, successor: None });
        drain.successor = successor.or(drain.successor.take());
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
    pub fn member(&self, id: &NodeId) -> Result<&Member, ApiError> {
        let unknown = || ErrorKind::NotFound.because(format_args!("no node is registered as {id}"));
        self.members.get(id).map(Arc::as_ref).ok_or_else(unknown)
    }

    pub fn approved(&self, id: &NodeId) -> Option<&Member> {
        self.members.get(id).map(Arc::as_ref).filter(|member| member.is_approved())
    }

    pub fn all_approved(&self) -> impl Iterator<Item = &Member> {
        self.members.values().map(Arc::as_ref).filter(|member| member.is_approved())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum NodeChange {
    Approve,
    Pause,
    Resume,
    /// Lifts a suspicion: the node's failed checks are real.
    Believe,
    EndDrain,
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
