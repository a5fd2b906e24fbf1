//! The [`World`] is the truth by which the oracle judges the host: the nodes, the objects, the
//! misbehaviour in force, and all that has happened.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::time::Duration;

use super::misbehaviour::Misbehaviour;
use super::node::{MemberNode, StoredObject};
use crate::types::{NodeId, Pid, SystemMetadata, Timestamp};

/// What the host was told at least this long ago counts as committed, and so survives a crash.
pub const TIME_TO_COMMIT: Duration = Duration::from_secs(30);

/// An object as it really is, whatever the nodes and the host say of it.
pub struct Object {
    pub bytes: Vec<u8>,
    /// The node on which it was published.
    pub home: NodeId,
    pub published: Timestamp,
    /// The record as its owner last left it.
    pub wanted: SystemMetadata,
    /// When the host was given the owner's latest record. It is absent until then.
    pub told_at: Option<Timestamp>,
    /// The node's record has something wrong with it besides the owner's changes.
    pub is_blemished: bool,
    /// Its `obsoletedBy` was set without moving its date.
    pub is_linked_quietly: bool,
    /// Its owner changes it no more.
    pub is_final: bool,
    /// Its bytes have rotted or vanished on some node.
    pub was_damaged: bool,
    /// An admin has deleted it at the Coordinating Node.
    pub is_deleted: bool,
    /// Its node dropped it when the next version appeared.
    pub dropped_at: Option<Timestamp>,
}

impl Object {
    /// Whether the host has known the owner's last word for at least `span`.
    pub fn is_known_for(&self, span: Duration) -> bool {
        self.told_at.is_some_and(|at| at + span <= Timestamp::now())
    }

    /// Whether the owner's policy rules out a replica on this node.
    pub fn forbids_copy_on(&self, node: &NodeId) -> bool {
        let policy = self.wanted.replication.as_ref();
        policy.is_some_and(|it| it.allowed == Some(false) || it.blocked.contains(node))
    }
}

/// One line of a run's story. A line without a pid belongs to every object's story.
#[derive(Debug, Clone, PartialEq)]
pub struct TraceLine {
    pub at: Timestamp,
    pub pid: Option<Pid>,
    pub text: String,
}

/// The kinds of harm that the oracle knows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    SoundCopyDeleted,
    /// In the end, `resolve` leaves out a sound copy on a node that is in service.
    SoundCopyWrittenOff,
    /// In the end, `resolve` still offers a copy that is bad or gone.
    BadCopyOffered,
    /// An object or a drain is called safe on more than the nodes have shown.
    SafeWithoutEvidence,
    /// The host or a holder keeps open what the owner has closed, or the host undoes an owner's change.
    ClosingLost,
    /// A node or a reader is given a record, a copy or a pid against the owner's rules.
    RightWithoutReason,
    /// A node gets more calls at once, or in a second, than it allows.
    LimitExceeded,
    NotRegistered,
    RecordOutOfDate,
    /// In the end, an object lacks a copy that some node could take.
    PolicyUnmet,
    WorkLeftWaiting,
    /// A node gets a complaint for what it is free to do.
    SoundNodeBlamed,
    /// In the end, `problems` lists something that is not so, or lacks something that is.
    WrongProblems,
    /// An actor failed, or the store contradicts itself.
    HostBroken,
}

/// One case of harm that the oracle found.
#[derive(Debug, Clone)]
pub struct Violation {
    pub harm: Harm,
    pub at: Timestamp,
    pub pid: Option<Pid>,
    pub detail: String,
}

impl Violation {
    pub fn new(harm: Harm, pid: Option<&Pid>, detail: impl Display) -> Self {
        Self { harm, at: Timestamp::now(), pid: pid.cloned(), detail: detail.to_string() }
    }
}

impl Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = self.pid.as_ref().map_or("", Pid::as_str);
        write!(f, "{:?} at {} {subject}: {}", self.harm, time_of_day(self.at), self.detail)
    }
}

/// The time as `HH:MM:SS.mmm`.
pub fn time_of_day(at: Timestamp) -> String {
    at.to_string()[11..23].to_owned()
}

pub struct World {
    pub rng: fastrand::Rng,
    pub nodes: BTreeMap<NodeId, MemberNode>,
    pub objects: BTreeMap<Pid, Object>,
    pub misbehaviours: Vec<Misbehaviour>,
    /// The operator's `replication.default_replicas`.
    pub default_replicas: usize,
    /// Until then no audit could run, because the host was down or audits were paused.
    pub audits_held_until: Timestamp,
    pub trace: Vec<TraceLine>,
    pub violations: Vec<Violation>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            nodes: BTreeMap::new(),
            objects: BTreeMap::new(),
            misbehaviours: Vec::new(),
            default_replicas: 2,
            audits_held_until: Timestamp::MIN,
            trace: Vec::new(),
            violations: Vec::new(),
        }
    }

    /// Adds a line to the trace.
    pub fn note(&mut self, pid: Option<&Pid>, text: impl Display) {
        let line = TraceLine { at: Timestamp::now(), pid: pid.cloned(), text: text.to_string() };
        self.trace.push(line);
    }

    pub fn violate(&mut self, harm: Harm, pid: Option<&Pid>, detail: impl Display) {
        self.violations.push(Violation::new(harm, pid, detail));
    }

    /// Draws true with this probability.
    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn node_mut(&mut self, id: &NodeId) -> &mut MemberNode {
        self.nodes.get_mut(id).unwrap()
    }

    pub fn object_mut(&mut self, pid: &Pid) -> &mut Object {
        self.objects.get_mut(pid).unwrap()
    }

    pub fn stored(&self, node: &NodeId, pid: &Pid) -> Option<&StoredObject> {
        self.nodes.get(node)?.objects.get(pid)
    }

    pub fn stored_mut(&mut self, node: &NodeId, pid: &Pid) -> Option<&mut StoredObject> {
        self.nodes.get_mut(node)?.objects.get_mut(pid)
    }

    pub fn has_sound_copy(&self, node: &NodeId, pid: &Pid) -> bool {
        let bytes = self.stored(node, pid).and_then(|stored| stored.bytes.as_ref());
        bytes.is_some() && bytes == self.objects.get(pid).map(|object| &object.bytes)
    }

    /// Whether the node holds an object of its own under the pid of another.
    pub fn has_namesake(&self, node: &NodeId, pid: &Pid) -> bool {
        let checksum = &self.objects[pid].wanted.checksum;
        self.stored(node, pid).is_some_and(|stored| stored.meta.checksum != *checksum)
    }

    /// Whether the host can work with the node: it is registered, not paused, and switched on.
    pub fn is_in_service(&self, id: &NodeId) -> bool {
        self.nodes.get(id).is_some_and(|node| !node.is_removed && !node.is_paused && !node.is_dead)
    }

    pub fn sound_copies_in_service(&self, pid: &Pid) -> Vec<NodeId> {
        let holders = self.nodes.keys().filter(|node| self.has_sound_copy(node, pid));
        holders.filter(|node| self.is_in_service(node)).cloned().collect()
    }

    /// Draws one of the nodes that fit and are not removed.
    pub fn pick_node(&mut self, fits: impl Fn(&MemberNode) -> bool) -> Option<NodeId> {
        let fitting = self.nodes.values().filter(|node| !node.is_removed && fits(node));
        self.rng.choice(Vec::from_iter(fitting.map(|node| node.id().clone())))
    }

    /// Draws one of the objects that fit and are not deleted.
    pub fn pick_object(&mut self, fits: impl Fn(&Self, &Object) -> bool) -> Option<Pid> {
        let fitting = self.objects.iter().filter(|(_, it)| !it.is_deleted && fits(self, it));
        let pids = Vec::from_iter(fitting.map(|(pid, _)| pid.clone()));
        self.rng.choice(pids)
    }

    /// Forgets what the host learned just before it crashed, which it may not have committed.
    pub fn note_crash(&mut self) {
        self.note(None, "the host crashes");
        let is_recent = |at: &mut Timestamp| Timestamp::now() < *at + TIME_TO_COMMIT;
        for object in self.objects.values_mut() {
            object.told_at.take_if(is_recent);
        }
        for node in self.nodes.values_mut() {
            node.recent_calls.clear();
            for evidence in node.evidence.values_mut() {
                evidence.refuted_at.take_if(is_recent);
            }
        }
    }

    /// What happened to one object, with all that happened to the nodes and the host.
    pub fn story_of(&self, pid: Option<&Pid>) -> String {
        let lines = self.trace.iter().filter(|line| line.pid.is_none() || line.pid.as_ref() == pid);
        lines.map(|line| format!("{} {}\n", time_of_day(line.at), line.text)).collect()
    }
}
