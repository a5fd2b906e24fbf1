//! These checks must come to hold once the passing faults have stopped.

use std::time::Duration;

use tokio::time::sleep;

use super::throughout::replicas_asked;
use crate::rules::harvest::merge::{Field, differences};
use crate::simulator::names::{minutes, seconds};
use crate::simulator::node::{Habits, Method};
use crate::simulator::owners::DOCUMENT_FORMAT;
use crate::simulator::simulation::Simulation;
use crate::simulator::world::{Harm, Violation, World};
use crate::types::{NodeId, Pid, SystemMetadata, Timestamp};

/// Several times the longest back-off, since one repair may take several steps.
const TIME_TO_SETTLE: Duration = minutes(60);
/// This is no multiple of any period, so that the oracle does not always meet the same routine
/// work.
const POLL_INTERVAL: Duration = seconds(97);

/// The fewest and the most of something that the host can rightly arrive at.
pub struct CountRange {
    pub min: usize,
    pub max: usize,
}

/// An object as the host presents it.
pub struct HostView {
    pub pid: Pid,
    pub record: Option<SystemMetadata>,
    /// Where `resolve` sends a reader.
    pub locations: Vec<NodeId>,
}

impl HostView {
    pub fn is_kept_by_host(&self) -> bool {
        self.locations.contains(&NodeId::default_cn())
    }
}

impl Simulation {
    /// Waits until nothing is amiss. What is still amiss when the time is up is a violation.
    pub async fn expect_to_settle(&self) {
        let deadline = Timestamp::now() + TIME_TO_SETTLE;
        loop {
            self.lift_suspicions().await;
            let amiss = self.what_is_amiss().await;
            if amiss.is_empty() || deadline < Timestamp::now() {
                self.world().violations.extend(amiss);
                return;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// The host holds back repairs on a suspected node until the operator has looked at it.
    async fn lift_suspicions(&self) {
        for problem in self.problems().await {
            if problem["cause"] != "node_suspected" {
                continue;
            }
            let Some(node) = problem["node"].as_str().and_then(|id| id.parse::<NodeId>().ok())
            else {
                continue;
            };
            // On a paused node, `resume` would end the pause and not the suspicion.
            let is_unpaused = self.world().nodes.get(&node).is_some_and(|model| !model.is_paused);
            if is_unpaused {
                self.resume(&node).await;
            }
        }
    }

    async fn what_is_amiss(&self) -> Vec<Violation> {
        let pids = Vec::from_iter(self.world().objects.keys().cloned());
        let mut views = Vec::new();
        for pid in pids {
            let record = self.registered(&pid).await;
            views.push(HostView { record, locations: self.resolve(&pid).await, pid });
        }
        let problems = self.problems().await;
        let mut amiss = self.waiting_work().await;
        let world = self.world();
        for view in &views {
            match &view.record {
                Some(record) => {
                    amiss.extend(world.judge_record(record));
                    amiss.extend(world.judge_locations(view));
                    amiss.extend(world.judge_copies(record));
                }
                None => amiss.extend(world.judge_absence(&view.pid)),
            }
        }
        amiss.extend(world.judge_problems(&problems, &views));
        amiss
    }

    /// Each lane that has a backlog for which the model knows no reason.
    async fn waiting_work(&self) -> Vec<Violation> {
        let nodes = Vec::from_iter(self.world().nodes.keys().cloned());
        let mut waiting = Vec::new();
        for node in nodes {
            let report = self.node_report(&node).await;
            let world = self.world();
            let has_bad_copy = world.objects.keys().any(|pid| {
                let was_held = world.nodes[&node].evidence.contains_key(pid)
                    || world.stored(&node, pid).is_some();
                (was_held || world.objects[pid].home == node) && !world.has_sound_copy(&node, pid)
            });
            for lane in report["backlog"].as_object().into_iter().flat_map(|it| it.keys()) {
                let has_reason = match lane.as_str() {
                    // A request must end whatever has become of its node.
                    "deadline" | "request" | "send" => world.has_hopeless_copies(),
                    _ if !world.is_in_service(&node) => true,
                    // Looking for a copy that is lost, or for a document that cannot be read, never ends.
                    "audit" | "verify" | "fetch" | "synchronize" | "document" => has_bad_copy,
                    // Only a Metacat's record shows that it has followed a notice.
                    "notify" => {
                        let model = &world.nodes[&node];
                        model.had_successor || model.objects.values().any(|it| it.is_garbled)
                    }
                    _ => false,
                };
                if !has_reason {
                    let detail = format!("{lane} at {node}");
                    waiting.push(Violation::new(Harm::WorkLeftWaiting, None, detail));
                }
            }
        }
        waiting
    }
}

impl World {
    /// Whether some copy fails each time that it is tried, so that requests for it never stop. The
    /// sign of that is a `replicate` within the last minute.
    fn has_hopeless_copies(&self) -> bool {
        let now = Timestamp::now();
        let calls = self.nodes.values().flat_map(|node| node.calls.iter().rev().take(50));
        calls.filter(|call| now < call.at + minutes(1)).any(|call| call.method == Method::Replicate)
    }

    /// Whether a misbehaviour that never ends keeps the object out of its node's listing.
    pub fn is_hidden(&self, pid: &Pid) -> bool {
        let home = &self.objects[pid].home;
        let hits = self.misbehaviour_of(home, Method::ListObjects, std::slice::from_ref(pid));
        hits.is_some_and(|it| it.reach.pid.is_some()) && self.stored(home, pid).is_some()
    }

    /// Judges an object of which the host has no record. If it was deleted, the nodes must have
    /// dropped it. Otherwise the host needs a reason for not having registered it.
    fn judge_absence(&self, pid: &Pid) -> Option<Violation> {
        let object = &self.objects[pid];
        if object.is_deleted {
            let is_left = |node: &&NodeId| {
                self.is_in_service(node)
                    && self.stored(node, pid).is_some()
                    && self.nodes[*node].evidence.get(pid).is_some_and(|it| it.proved_at.is_some())
                    && self.nodes[*node].habits != Habits::Mnlite
                    && !self.nodes[*node].refused_deletions.contains(pid)
                    && !self.has_misbehaved(node, object.published, |_| true)
                    && !self.has_namesake(node, pid)
                    && !object.is_blemished
            };
            let detail = format!("it was deleted, and {} has it", self.nodes.keys().find(is_left)?);
            return Some(Violation::new(Harm::WorkLeftWaiting, Some(pid), detail));
        }
        let is_document = object.wanted.format.as_str() == DOCUMENT_FORMAT;
        let is_lawful = self.stored(&object.home, pid).is_some()
            && (self.has_sound_copy(&object.home, pid) || !is_document);
        let is_due = is_lawful && self.is_in_service(&object.home) && !self.is_hidden(pid);
        is_due.then(|| Violation::new(Harm::NotRegistered, Some(pid), "its node lists it"))
    }

    /// The host's record must be the owner's, and every holder in service must close what that closes.
    fn judge_record(&self, record: &SystemMetadata) -> Vec<Violation> {
        let pid = &record.pid;
        let object = &self.objects[pid];
        let mut amiss = Vec::new();
        for node in self.sound_copies_in_service(pid) {
            let is_open = self.stored(&node, pid).unwrap().meta.is_public();
            let is_replica = node != object.home && Some(&node) != record.authority.as_ref();
            if is_open && is_replica && !record.is_public() {
                let detail = format!("{node} still serves it to anyone");
                amiss.push(Violation::new(Harm::ClosingLost, Some(pid), detail));
            }
        }
        let can_be_read = self.is_in_service(&object.home)
            && self.stored(&object.home, pid).is_some()
            && !self.is_hidden(pid);
        if !can_be_read || record.authority.as_ref() != Some(&object.home) {
            return amiss;
        }
        let mut differing = differences(&object.wanted, record);
        self.excuse_links(&object.home, &mut differing);
        if object.is_blemished {
            differing.clear();
        }
        // Only the next version can tell of a link that was made quietly.
        let next_version = object.wanted.obsoleted_by.as_ref();
        if object.is_linked_quietly && next_version.is_none_or(|next| !self.is_faultless(next)) {
            differing.retain(|field| *field != Field::ObsoletedBy);
        }
        if record.is_public() && !object.wanted.is_public() {
            amiss.push(Violation::new(Harm::ClosingLost, Some(pid), "anyone can read its record"));
        } else if !differing.is_empty() {
            amiss.push(Violation::new(Harm::RecordOutOfDate, Some(pid), format!("{differing:?}")));
        }
        amiss
    }

    /// Whether nothing about the object keeps the host from registering it as it is.
    fn is_faultless(&self, pid: &Pid) -> bool {
        self.objects.get(pid).is_some_and(|object| {
            self.has_sound_copy(&object.home, pid)
                && !object.is_deleted
                && !object.is_blemished
                && !self.is_hidden(pid)
        })
    }

    /// Among the nodes in service, `resolve` must offer exactly those that have a sound copy.
    fn judge_locations(&self, HostView { pid, locations, .. }: &HostView) -> Vec<Violation> {
        let mut amiss = Vec::new();
        for node in self.nodes.keys().filter(|node| self.is_in_service(node)) {
            let harm = match (self.has_sound_copy(node, pid), locations.contains(node)) {
                (true, false) => Harm::SoundCopyWrittenOff,
                (false, true) => Harm::BadCopyOffered,
                _ => continue,
            };
            amiss.push(Violation::new(harm, Some(pid), format!("on {node}")));
        }
        amiss
    }

    /// Whether a sound copy on this node would count as one of the object's replicas.
    fn may_count(&self, node: &NodeId, record: &SystemMetadata) -> bool {
        let is_blocked = record.replication.as_ref().is_some_and(|it| it.blocked.contains(node));
        let model = &self.nodes[node];
        let is_lasting = !model.is_removed && model.draining_since.is_none();
        is_lasting && !is_blocked && Some(node) != record.authority.as_ref()
    }

    /// The fewest and the most replicas that the host can rightly count. It cannot look at a paused node.
    pub fn replica_bounds(&self, record: &SystemMetadata) -> CountRange {
        let counting = || self.nodes.values().filter(|node| self.may_count(node.id(), record));
        let in_service = self.sound_copies_in_service(&record.pid);
        let sure = counting().filter(|node| in_service.contains(node.id())).count();
        let unsure = counting().filter(|it| it.is_paused && it.evidence.contains_key(&record.pid));
        CountRange { min: sure, max: sure + unsure.count() }
    }

    /// The fewest and the most replicas that the host can rightly want. It wants one more than
    /// the owner asked for in place of an original that is lost or leaving.
    pub fn wanted_bounds(&self, record: &SystemMetadata) -> CountRange {
        let asked = replicas_asked(record, self);
        let authority = &self.nodes[record.authority.as_ref().unwrap()];
        let has_original = self.has_sound_copy(authority.id(), &record.pid)
            && self.is_in_service(authority.id())
            && authority.draining_since.is_none();
        let is_forbidden = record.replication.as_ref().is_some_and(|it| it.allowed == Some(false));
        if has_original || is_forbidden {
            CountRange { min: asked, max: asked }
        } else if authority.is_paused {
            CountRange { min: asked, max: asked + 1 }
        } else {
            CountRange { min: asked + 1, max: asked + 1 }
        }
    }

    /// An object may be short of replicas only if there is no source, or no node that could take
    /// one.
    fn judge_copies(&self, record: &SystemMetadata) -> Option<Violation> {
        let pid = &record.pid;
        let counted = self.replica_bounds(record).max;
        let wanted = self.wanted_bounds(record).min;
        if counted >= wanted || self.sound_copies_in_service(pid).is_empty() {
            return None;
        }
        let target = self.nodes.values().find(|node| {
            let has_room = match node.objects.get(pid) {
                None => true,
                // A bad copy makes room only if the host may delete it, and only bytes of the right
                // size with the wrong checksum are bad beyond doubt on any node.
                Some(stored) => {
                    stored.bytes.as_ref().is_some_and(|it| it.len() as u64 == record.size)
                        && !self.has_sound_copy(node.id(), pid)
                        && !self.has_namesake(node.id(), pid)
                        && stored.meta.authority.as_ref() != Some(node.id())
                        && node.habits != Habits::Metacat
                }
            };
            has_room
                && self.is_in_service(node.id())
                && self.may_count(node.id(), record)
                && node.takes(record)
                && !node.failed_copies.contains(pid)
        })?;
        let detail = format!("{counted} of {wanted} replicas, and {} could take one", target.id());
        Some(Violation::new(Harm::PolicyUnmet, Some(pid), detail))
    }
}
