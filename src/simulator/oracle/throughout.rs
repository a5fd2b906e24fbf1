//! These checks must hold at every moment, whatever misbehaves.

use std::time::Duration;

use crate::rules::harvest::merge::Field;
use crate::simulator::host::PUBLIC;
use crate::simulator::misbehaviour::WrongReply;
use crate::simulator::names::minutes;
use crate::simulator::node::Method;
use crate::simulator::replies::IncomingCall;
use crate::simulator::simulation::Simulation;
use crate::simulator::world::{Harm, Object, TIME_TO_COMMIT, World};
use crate::types::{ErrorKind, NodeId, Pid, SystemMetadata, Timestamp};

/// How long the host may rely on a proof of a copy. It is the sum of an audit period, a node's time
/// to go offline, a copy's time to become unverifiable, and some time to spare.
const EVIDENCE_LASTS: Duration = minutes(4 + 4 + 3 + 4);
/// A call that the host has already decided on may wait this long for its turn at a slow node.
const MAX_WAIT_AT_A_NODE: Duration = minutes(3);

/// The replicas that a record asks for.
pub fn replicas_asked(meta: &SystemMetadata, world: &World) -> usize {
    match &meta.replication {
        None => world.default_replicas,
        Some(policy) if policy.allowed == Some(false) => 0,
        Some(policy) => policy.number_replicas.unwrap_or(3) as usize,
    }
}

impl World {
    /// Judges a call as it arrives, whatever the node will make of it.
    pub fn check_call(&mut self, call: &IncomingCall) {
        let Some(pid) = &call.pid else { return };
        let Some(object) = self.objects.get(pid) else { return };
        let node = &call.node;
        let is_forbidden = object.forbids_copy_on(node) && !object.is_blemished;
        let is_dropped = self.is_visibly_superseded(object) && object.home == *node;
        if call.method == Method::Replicate
            && is_forbidden
            && object.is_known_for(MAX_WAIT_AT_A_NODE)
            && !self.may_have_moved(object)
        {
            let detail = format!("{node} is asked for a copy");
            self.violate(Harm::RightWithoutReason, Some(pid), detail);
        } else if call.method == Method::SynchronizationFailed
            && is_dropped
            && !object.was_damaged
            && !object.is_blemished
            && !self.has_misbehaved(node, object.published, |_| true)
        {
            let detail = format!("{node} gets a complaint for dropping a superseded version");
            self.violate(Harm::SoundNodeBlamed, Some(pid), detail);
        }
    }

    /// Judges a `delete` that the node is about to carry out.
    pub fn check_deletion(&mut self, node: &NodeId, pid: &Pid) {
        let is_sound = self.has_sound_copy(node, pid) && !self.objects[pid].is_deleted;
        if self.has_namesake(node, pid) || (is_sound && !self.feigns_damage(node, pid)) {
            self.violate(Harm::SoundCopyDeleted, Some(pid), format!("on {node}"));
        }
    }

    /// Whether the node answers just as one would that has lost or spoilt the object, which leaves the
    /// host no way to know better.
    fn feigns_damage(&self, node: &NodeId, pid: &Pid) -> bool {
        use WrongReply::{Exception, Foreign, Spoilt, Status};
        let gives = |method, reply| {
            self.misbehaviours.iter().any(|wrong| {
                wrong.node == *node
                    && wrong.reply == reply
                    && Timestamp::now() < wrong.until + TIME_TO_COMMIT
                    && wrong.reach.method.is_none_or(|hit| hit == method)
                    && wrong.reach.pid.as_ref().is_none_or(|hit| hit == pid)
            })
        };
        let is_consistent = [Foreign, Exception(ErrorKind::NotFound)]
            .into_iter()
            .any(|reply| gives(Method::Get, reply) && gives(Method::GetChecksum, reply));
        let refusals = [ErrorKind::InvalidRequest, ErrorKind::NotImplemented].map(Exception);
        let has_no_checksums = [Status(400), Status(501)]
            .into_iter()
            .chain(refusals)
            .any(|reply| gives(Method::GetChecksum, reply));
        // Seven or more wrong downloads are also what rot looks like on a node that repeats a
        // stored checksum.
        let calls = self.nodes[node].calls.iter();
        let downloads = calls.filter(|it| it.method == Method::Get && it.pid.as_ref() == Some(pid));
        let is_lasting = downloads.count() >= 7;
        is_consistent || (gives(Method::Get, Spoilt) && (has_no_checksums || is_lasting))
    }

    /// Whether the object's node dropped it for a later version, and still holds a version of the
    /// series.
    pub fn is_visibly_superseded(&self, object: &Object) -> bool {
        let head = object.wanted.series.as_ref().and_then(|it| self.nodes[&object.home].find(it));
        object.dropped_at.is_some() && head.is_some()
    }

    /// Whether a drain may have given the object another authority, whose record then counts.
    pub fn may_have_moved(&self, object: &Object) -> bool {
        self.nodes[&object.home].had_successor
    }

    /// Leaves the version links out of `differing` if the node has had a successor. A version that
    /// was handed over lives on, so the host need not follow when its former node drops the links
    /// to it.
    pub fn excuse_links(&self, node: &NodeId, differing: &mut Vec<Field>) {
        if self.nodes[node].had_successor {
            differing.retain(|field| !matches!(field, Field::Obsoletes | Field::ObsoletedBy));
        }
    }

    /// Whether the node has shown the host a sound copy lately, and nothing to the contrary since.
    fn has_evidence(&self, id: &NodeId, pid: &Pid) -> bool {
        let node = &self.nodes[id];
        let Some(evidence) = node.evidence.get(pid) else { return false };
        let now = Timestamp::now();
        let is_refuted = evidence.refuted_at.is_some_and(|at| at + TIME_TO_COMMIT < now);
        let is_fresh = evidence.proved_at.is_some_and(|proved_at| {
            let auditable_since = proved_at.max(node.last_resumed).max(self.audits_held_until);
            node.is_paused || now < auditable_since + EVIDENCE_LASTS
        });
        is_fresh && !is_refuted && !node.is_removed
    }
}

impl Simulation {
    /// Asks the host about one object as various callers, and judges its answers.
    pub async fn probe(&self, pid: &Pid) {
        self.probe_safety(pid).await;
        self.probe_readers(pid).await;
        let nodes = Vec::from_iter(self.world().nodes.keys().cloned());
        for node in nodes {
            self.probe_rights_of(&node, pid).await;
        }
    }

    /// An object that is called safe needs evidence of as many replicas as its owner asked for.
    async fn probe_safety(&self, pid: &Pid) {
        let report = self.explain(pid).await;
        let mut world = self.world();
        let object = &world.objects[pid];
        let is_policy_known = object.is_known_for(TIME_TO_COMMIT) && !object.is_blemished;
        if report["safety"] != "safe" || !is_policy_known || world.may_have_moved(object) {
            return;
        }
        let replicas =
            world.nodes.keys().filter(|it| **it != object.home && !object.forbids_copy_on(it));
        let proved = replicas.filter(|node| world.has_evidence(node, pid)).count();
        let asked = replicas_asked(&object.wanted, &world);
        if proved < asked {
            let detail = format!("it is called safe with evidence of {proved} of {asked} replicas");
            world.violate(Harm::SafeWithoutEvidence, Some(pid), detail);
        }
    }

    /// The public must not get a private object's record, nor learn its pid from its series.
    async fn probe_readers(&self, pid: &Pid) {
        let is_closed = |world: &World| {
            let object = &world.objects[pid];
            let is_binding = object.is_known_for(TIME_TO_COMMIT) && !world.may_have_moved(object);
            // A blemished record has no date to go by, so a stale listing makes the previous record
            // look current.
            let is_unknowable = object.is_blemished
                && world.misbehaviours.iter().any(|wrong| {
                    wrong.node == object.home
                        && wrong.reply == WrongReply::Stale
                        && wrong.reach.method.is_none_or(|method| method == Method::ListObjects)
                });
            is_binding && !is_unknowable && !object.wanted.is_public()
        };
        if !is_closed(&self.world()) {
            return;
        }
        if self.get_meta(PUBLIC, pid).await.status == 200 && is_closed(&self.world()) {
            self.world().violate(Harm::ClosingLost, Some(pid), "anyone can read its record");
        }
        let Some(series) = self.world().objects[pid].wanted.series.clone() else { return };
        let answer = self.get_meta(PUBLIC, &series).await;
        let mut words = answer.text();
        words.retain(|it| it != '"');
        let names_it = words.split([' ', '<', '>', '=']).any(|word| word == pid.as_str());
        if answer.status == 401 && names_it {
            self.world().violate(Harm::RightWithoutReason, Some(pid), "a refusal names it");
        }
    }

    /// A node must not be authorized for a copy that the policy forbids, nor get a private record
    /// by listing other bytes under its pid.
    async fn probe_rights_of(&self, node: &NodeId, pid: &Pid) {
        let is_forbidden;
        let is_stranger;
        {
            let world = self.world();
            let object = &world.objects[pid];
            let is_binding = object.is_known_for(TIME_TO_COMMIT)
                && !object.is_blemished
                && !world.may_have_moved(object);
            is_forbidden = is_binding && object.forbids_copy_on(node);
            is_stranger = world.has_namesake(node, pid) && !object.wanted.is_public();
        }
        if is_forbidden && self.is_node_authorized(pid, node).await == 200 {
            let detail = format!("{node} is authorized to copy it, against its policy");
            self.world().violate(Harm::RightWithoutReason, Some(pid), detail);
        }
        if is_stranger && self.get_meta(node.short(), pid).await.status == 200 {
            let detail = format!("{node} gets its private record by listing other bytes");
            self.world().violate(Harm::RightWithoutReason, Some(pid), detail);
        }
    }

    /// True if the host calls the draining node safe to switch off. Each sound copy that the node
    /// had when the drain began must then be known to exist elsewhere.
    pub async fn probe_drain(&self, id: &NodeId) -> bool {
        if self.survey(id).await["safe_to_switch_off"] != true {
            return false;
        }
        let since = self.world().nodes[id].draining_since.unwrap();
        // A listing that leaves objects out without a sign cannot be told from a whole one.
        if self.world().has_misbehaved(id, since, |reply| reply == WrongReply::Stale) {
            return true;
        }
        let held = Vec::from_iter(self.world().nodes[id].objects.keys().cloned());
        for pid in held {
            let is_kept_by_host = self.resolve(&pid).await.contains(&NodeId::default_cn());
            let mut world = self.world();
            let object = &world.objects[&pid];
            let matters = world.has_sound_copy(id, &pid)
                && !object.is_deleted
                && world.stored(id, &pid).is_some_and(|stored| stored.stored_at < since);
            let is_elsewhere =
                world.nodes.keys().any(|other| other != id && world.has_evidence(other, &pid));
            if matters && !is_elsewhere && !is_kept_by_host {
                let detail = format!("{id} is called safe to switch off, and has the only copy");
                world.violate(Harm::SafeWithoutEvidence, Some(&pid), detail);
            }
        }
        true
    }
}
