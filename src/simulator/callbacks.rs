//! A modelled node makes copies and follows notices in the background, and calls the host back for
//! both.

use std::time::Duration;

use tokio::time::sleep;

use super::misbehaviour::WrongReply;
use super::names::seconds;
use super::node::{Habits, Method, StoredObject};
use super::replies::IncomingCall;
use super::simulation::Simulation;
use super::world::{Harm, World};
use crate::client::Form;
use crate::http::params::Params;
use crate::rules::harvest::merge::{Field, differences};
use crate::types::url::encode;
use crate::types::xml::FromXml;
use crate::types::{ErrorKind, NodeId, Pid, ReplicaStatus, SystemMetadata, Timestamp};

/// Together the attempts take longer than a request's deadline, so that some copies arrive overdue.
const MAX_ATTEMPTS: u32 = 4;
const RETRY_INTERVAL: Duration = seconds(15);

impl Simulation {
    async fn wait_to_begin(&self, begin_at: Timestamp) {
        let delay = Duration::from_millis(self.world().rng.u64(5..1500));
        sleep(begin_at.since(Timestamp::now()) + delay).await;
    }

    /// Has `target` copy an object from `source`, and report how that ended. Metacat tries only
    /// once.
    pub async fn make_copy(
        self,
        target: NodeId,
        source: NodeId,
        meta: SystemMetadata,
        begin_at: Timestamp,
    ) {
        self.wait_to_begin(begin_at).await;
        let is_metacat = self.world().nodes[&target].habits == Habits::Metacat;
        let attempts = if is_metacat { 1 } else { MAX_ATTEMPTS };
        let mut is_made = self.try_copy(&target, &source, &meta).await.is_some();
        for _ in 1..attempts {
            if is_made {
                break;
            }
            sleep(RETRY_INTERVAL).await;
            is_made = self.try_copy(&target, &source, &meta).await.is_some();
        }
        self.world().node_mut(&target).pending_copies.remove(&meta.pid);
        if !is_made {
            self.world().node_mut(&target).failed_copies.insert(meta.pid.clone());
            self.report(&target, &meta.pid, ReplicaStatus::Failed).await;
        }
    }

    /// One attempt at a copy. Absent if it failed.
    async fn try_copy(
        &self,
        target: &NodeId,
        source: &NodeId,
        sent: &SystemMetadata,
    ) -> Option<()> {
        let pid = &sent.pid;
        let habits = self.world().nodes[target].habits;
        if self.world().nodes[target].is_dead {
            return None;
        }
        if self.world().stored(target, pid).is_some() {
            self.report(target, pid, ReplicaStatus::Completed).await;
            return Some(());
        }
        let meta = match habits {
            Habits::Gmn => self.record_for(target, pid).await?,
            _ => sent.clone(),
        };
        let bytes = self.get_replica(target, source, pid).await?;
        if habits == Habits::Gmn {
            // GMN reports before it commits, and rolls the copy back unless the report is accepted.
            let is_accepted = self.report(target, pid, ReplicaStatus::Completed).await;
            if !is_accepted {
                return None;
            }
            sleep(Duration::from_millis(40)).await;
            self.world().store_copy(target, meta, bytes);
        } else {
            let is_verified = meta.checksum.algorithm.hasher()?.of(&bytes) == meta.checksum;
            if !is_verified {
                return None;
            }
            self.world().store_copy(target, meta, bytes);
            self.report(target, pid, ReplicaStatus::Completed).await;
        }
        Some(())
    }

    /// The bytes that `source` gives to `target`. A source that is a Member Node first asks the
    /// host whether `target` may have them.
    async fn get_replica(&self, target: &NodeId, source: &NodeId, pid: &Pid) -> Option<Vec<u8>> {
        if *source == NodeId::default_cn() {
            let path = format!("v2/replica/{}", encode(pid.as_str()));
            let answer = self.get(target.short(), &path).await;
            return (answer.status == 200).then_some(answer.body);
        }
        let status = self.is_node_authorized(pid, target).await;
        {
            let world = self.world();
            let node = &world.nodes[source];
            let meta = &node.objects.get(pid)?.meta;
            let is_listed = meta.replicas.iter().any(|replica| replica.node == *target);
            let is_allowed = match node.habits {
                Habits::Gmn => matches!(status, 200 | 401),
                Habits::Metacat => status == 200 && (meta.is_public() || is_listed),
                Habits::V1 | Habits::Mnlite => status == 200,
            };
            if node.is_dead || !is_allowed {
                return None;
            }
        }
        let reply = self.answer(&IncomingCall {
            node: source.clone(),
            method: Method::GetReplica,
            pid: Some(pid.clone()),
            params: Params::default(),
        })?;
        (reply.status == 200 && !reply.is_broken_off).then_some(reply.body)
    }

    /// True if the host accepted the report.
    pub async fn report(&self, node: &NodeId, pid: &Pid, status: ReplicaStatus) -> bool {
        if self.world().nodes[node].is_dead {
            return false;
        }
        let form = Form::new().field("nodeRef", node).field("status", status);
        let path = format!("v2/replicaNotifications/{}", encode(pid.as_str()));
        let answer = self.send(node.short(), "PUT", &path, form).await.status;
        self.world().note(Some(pid), format!("{} reports {status}: {answer}", node.short()));
        answer == 200
    }

    /// The record that the host gives to this node.
    async fn record_for(&self, node: &NodeId, pid: &Pid) -> Option<SystemMetadata> {
        let version = self.world().nodes[node].version();
        let answer =
            self.get(node.short(), &format!("{version}/meta/{}", encode(pid.as_str()))).await;
        SystemMetadata::from_xml(&answer.body).ok()
    }

    /// Has a node fetch the host's record after a notice. Metacat tries once. The others keep a
    /// queue, and try until the host gives the record.
    pub async fn follow_notice(self, node: NodeId, pid: Pid, serial: u64, begin_at: Timestamp) {
        self.wait_to_begin(begin_at).await;
        let is_metacat = self.world().nodes[&node].habits == Habits::Metacat;
        loop {
            let Some(own) = self.world().stored(&node, &pid).map(|it| it.meta.clone()) else {
                return;
            };
            let is_ignored = is_metacat && serial < own.serial_version;
            let is_deleted = self.world().objects[&pid].is_deleted;
            if is_ignored || is_deleted || !self.world().is_switched_on(&node) {
                return;
            }
            let asked_at = Timestamp::now();
            let fetched = self.record_for(&node, &pid).await;
            let is_unchanged = self.world().stored(&node, &pid).is_some_and(|it| it.meta == own);
            match fetched {
                Some(fetched) if is_unchanged => {
                    return self.world().take_record(&node, own, fetched, asked_at);
                }
                _ if is_metacat => return,
                _ => sleep(2 * RETRY_INTERVAL).await,
            }
        }
    }
}

impl World {
    fn is_switched_on(&self, id: &NodeId) -> bool {
        !self.nodes[id].is_dead && !self.nodes[id].is_removed
    }

    pub fn store_copy(&mut self, node: &NodeId, meta: SystemMetadata, bytes: Vec<u8>) {
        let quality = if bytes == self.objects[&meta.pid].bytes { "sound" } else { "bad" };
        self.note(Some(&meta.pid), format!("{} stores a {quality} copy", node.short()));
        self.node_mut(node).objects.insert(meta.pid.clone(), StoredObject::new(meta, bytes));
    }

    /// Has a node take as much of the host's record as its habits say.
    fn take_record(
        &mut self,
        node: &NodeId,
        own: SystemMetadata,
        fetched: SystemMetadata,
        asked_at: Timestamp,
    ) {
        let pid = own.pid.clone();
        let is_authority = own.authority.as_ref() == Some(node);
        let taken = match self.nodes[node].habits {
            Habits::Metacat if is_authority => SystemMetadata {
                replicas: fetched.replicas,
                serial_version: fetched.serial_version,
                ..own.clone()
            },
            Habits::V1 if is_authority => SystemMetadata {
                obsoleted_by: own.obsoleted_by.clone(),
                archived: own.archived,
                modified: own.modified.max(fetched.modified),
                ..fetched
            },
            _ => fetched,
        };
        let is_at_home = self.objects[&pid].home == *node && taken.authority == own.authority;
        let mut undone = differences(&own, &taken);
        self.excuse_links(node, &mut undone);
        if is_at_home && self.nodes[node].habits == Habits::Gmn && !undone.is_empty() {
            self.undo_owners_change(node, &own, &taken, &undone, asked_at);
        }
        self.note(Some(&pid), format!("{} follows a notice", node.short()));
        let overwrites = self.nodes[node].habits == Habits::Gmn;
        let stored = self.stored_mut(node, &pid).unwrap();
        if overwrites {
            stored.is_garbled = false;
        }
        stored.set_meta(taken);
    }

    /// A GMN has overwritten its owner's change with the host's older record. Blames the host
    /// unless it could not have known better, and makes the overwritten record the truth.
    fn undo_owners_change(
        &mut self,
        node: &NodeId,
        own: &SystemMetadata,
        taken: &SystemMetadata,
        undone: &[Field],
        asked_at: Timestamp,
    ) {
        let pid = &own.pid;
        let is_reopened = taken.is_public() && !own.is_public();
        let has_lied = self.has_misbehaved(node, asked_at, |reply| {
            matches!(reply, WrongReply::Stale | WrongReply::Exception(ErrorKind::NotFound))
        });
        if !has_lied && (is_reopened || !self.objects[pid].is_blemished) {
            let detail = format!("the host's answer undid the owner's change of {undone:?}");
            self.violate(Harm::ClosingLost, Some(pid), detail);
        }
        let object = self.object_mut(pid);
        object.wanted = taken.clone();
        object.told_at = None;
        // The host may yet get the change from the node's cache, and then has a newer record than
        // the node.
        object.is_blemished = true;
        object.is_final = true;
    }
}
