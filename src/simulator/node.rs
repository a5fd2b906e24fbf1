//! A modelled Member Node has its software's habits, holds objects, and remembers what it has shown
//! the host.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::names::{node_id, subject_of};
use crate::model::registry::{CONNECTIONS_PROPERTY, RATE_PROPERTY};
use crate::types::{
    ApiVersion, Node, NodeId, Pid, Property, Service, ServiceName, Synchronization, SystemMetadata,
    Timestamp, word_enum,
};

/// The software that a node imitates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Habits {
    /// Speaks only version 1, so its owners change their policies at the Coordinating Node.
    V1,
    /// Stores a copy without verifying it and reports before it commits. It answers 500 for a lost
    /// file, computes only MD5 and SHA-1, and overwrites even its own records with the host's.
    Gmn,
    /// Lists newest first, tries a copy or a notice once, and serves a private object only to the
    /// nodes in its own replica list.
    Metacat,
    /// Takes no writes, repeats stored checksums, and drops each old version as the next appears.
    Mnlite,
}

word_enum!(Method {
    Ping = "ping",
    ListObjects = "listObjects",
    GetSystemMetadata = "getSystemMetadata",
    Get = "get",
    GetChecksum = "getChecksum",
    GetReplica = "getReplica",
    Replicate = "replicate",
    SystemMetadataChanged = "systemMetadataChanged",
    SynchronizationFailed = "synchronizationFailed",
    Delete = "delete",
});

/// An object as one node holds it.
#[derive(Debug, Clone)]
pub struct StoredObject {
    pub meta: SystemMetadata,
    /// The record before its last change, which a cache may still serve.
    pub earlier_meta: Option<SystemMetadata>,
    pub stored_at: Timestamp,
    /// The size in its record when it was stored.
    pub stored_size: u64,
    /// Absent once the file is lost.
    pub bytes: Option<Vec<u8>>,
    /// Its record is served with a date that cannot be read.
    pub is_garbled: bool,
}

impl StoredObject {
    pub fn new(meta: SystemMetadata, bytes: Vec<u8>) -> Self {
        let stored_at = Timestamp::now();
        let stored_size = meta.size;
        Self {
            meta,
            earlier_meta: None,
            stored_at,
            stored_size,
            bytes: Some(bytes),
            is_garbled: false,
        }
    }

    pub fn set_meta(&mut self, meta: SystemMetadata) {
        self.earlier_meta = Some(std::mem::replace(&mut self.meta, meta));
    }
}

/// What a node has shown the host of one copy.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    /// When the node last gave the right checksum or the right bytes.
    pub proved_at: Option<Timestamp>,
    /// When the node first showed, since then, that the copy is bad.
    pub refuted_at: Option<Timestamp>,
}

#[derive(Debug, Clone)]
pub struct ReceivedCall {
    pub at: Timestamp,
    pub method: Method,
    pub pid: Option<Pid>,
    /// Absent if it got no answer.
    pub status: Option<u16>,
}

pub struct MemberNode {
    pub habits: Habits,
    /// The node document that it registers.
    pub document: Node,
    pub objects: BTreeMap<Pid, StoredObject>,
    /// Copies that it has accepted and not yet made.
    pub pending_copies: BTreeSet<Pid>,
    /// Copies that it has reported as failed.
    pub failed_copies: BTreeSet<Pid>,
    /// Objects that it said it had deleted, or could not delete, while it still had them.
    pub refused_deletions: BTreeSet<Pid>,
    pub evidence: BTreeMap<Pid, Evidence>,
    pub max_connections: usize,
    /// In calls a second.
    pub max_rate: usize,
    pub open_calls: usize,
    /// When the calls of the last second arrived.
    pub recent_calls: VecDeque<Timestamp>,
    pub calls: Vec<ReceivedCall>,
    /// It is switched off for good.
    pub is_dead: bool,
    pub is_paused: bool,
    pub last_resumed: Timestamp,
    pub draining_since: Option<Timestamp>,
    /// A drain of it has named a successor, so its objects may have another authority.
    pub had_successor: bool,
    pub is_removed: bool,
}

impl MemberNode {
    /// The node is harvested once a minute, and takes copies unless it is an mnlite.
    pub fn new(name: &str, habits: Habits) -> Self {
        let url = format!("http://{}/mn", name.to_lowercase()).parse().unwrap();
        let mut document = Node::new(node_id(name), url, subject_of(name));
        let version = if habits == Habits::V1 { ApiVersion::V1 } else { ApiVersion::V2 };
        let services = match habits {
            Habits::Mnlite => &[ServiceName::Core, ServiceName::Read],
            _ => ServiceName::ALL,
        };
        document.services = services.iter().map(|name| Service::new(name, version)).collect();
        document.replicate = habits != Habits::Mnlite;
        document.synchronize = true;
        document.synchronization = Some(Synchronization {
            schedule: "0 * * * * ? *".parse().unwrap(),
            last_harvested: None,
            last_complete_harvest: None,
        });
        if habits == Habits::Metacat {
            document.properties.push(Property::new(Node::METACAT_PROPERTY, "modelled"));
        }
        Self {
            habits,
            document,
            objects: BTreeMap::new(),
            pending_copies: BTreeSet::new(),
            failed_copies: BTreeSet::new(),
            refused_deletions: BTreeSet::new(),
            evidence: BTreeMap::new(),
            max_connections: 4,
            max_rate: 50,
            open_calls: 0,
            recent_calls: VecDeque::new(),
            calls: Vec::new(),
            is_dead: false,
            is_paused: false,
            last_resumed: Timestamp::MIN,
            draining_since: None,
            had_successor: false,
            is_removed: false,
        }
    }

    pub fn with_limits(mut self, max_connections: usize, max_rate: usize) -> Self {
        self.document.properties.extend([
            Property::new(CONNECTIONS_PROPERTY, &max_connections.to_string()),
            Property::new(RATE_PROPERTY, &max_rate.to_string()),
        ]);
        Self { max_connections, max_rate, ..self }
    }

    pub fn id(&self) -> &NodeId {
        &self.document.id
    }

    pub fn version(&self) -> ApiVersion {
        self.document.version_of(ServiceName::Read).unwrap()
    }

    /// Whether the node's policy lets it take a replica of this object.
    pub fn takes(&self, meta: &SystemMetadata) -> bool {
        let max_size = self.document.policy.max_object_size.unwrap_or(u64::MAX);
        self.document.replicate && meta.size <= max_size
    }

    /// The object of this pid, or under version 2 the newest of this series.
    pub fn find(&self, id: &Pid) -> Option<&StoredObject> {
        let stored = self.objects.get(id);
        if stored.is_some() || self.habits == Habits::V1 {
            return stored;
        }
        let versions = self.objects.values().filter(|it| it.meta.series.as_ref() == Some(id));
        versions.max_by_key(|it| it.meta.uploaded)
    }
}
