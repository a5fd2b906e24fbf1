//! Owners publish, change and close their objects here, and the bytes on the nodes rot or vanish.

use std::time::Duration;

use super::host::{ADMIN, OWNER};
use super::names::{minutes, pid, subject_of};
use super::node::{Habits, StoredObject};
use super::simulation::Simulation;
use super::world::{Object, World};
use crate::client::Form;
use crate::types::url::encode;
use crate::types::xml::ToXml;
use crate::types::{
    AccessPolicy, Algorithm, ApiVersion, NodeId, Pid, ReplicationPolicy, SystemMetadata, Timestamp,
};

pub const DATA_FORMAT: &str = "text/csv";
/// The host keeps the bytes of this format itself.
pub const DOCUMENT_FORMAT: &str = "eml://ecoinformatics.org/eml-2.1.1";
pub const UNKNOWN_FORMAT: &str = "text/x-unheard-of";

/// Something that goes wrong with a node's record while its owner closes the object.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Blemish {
    UploadDateMoved,
    SizeChanged,
    Backdated,
    ObsoletesItself,
    Garbled,
}

impl Blemish {
    pub const ALL: [Self; 5] = [
        Self::UploadDateMoved,
        Self::SizeChanged,
        Self::Backdated,
        Self::ObsoletesItself,
        Self::Garbled,
    ];
}

/// How the old version's record gets its `obsoletedBy`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Obsoletion {
    /// Its modification date moves, so that a harvest lists it again.
    Dated,
    /// Its date stays as it was.
    Quiet,
}

pub fn policy(replicas: i32, preferred: &[NodeId], blocked: &[NodeId]) -> ReplicationPolicy {
    ReplicationPolicy {
        allowed: Some(true),
        number_replicas: Some(replicas),
        preferred: preferred.to_vec(),
        blocked: blocked.to_vec(),
    }
}

pub fn no_copies() -> ReplicationPolicy {
    ReplicationPolicy { allowed: Some(false), ..ReplicationPolicy::default() }
}

/// An object as its owner hands it in.
pub struct Upload {
    pub meta: SystemMetadata,
    pub bytes: Vec<u8>,
}

impl Upload {
    /// A public data file without a replication policy.
    pub fn new(name: &str, size: usize, algorithm: Algorithm) -> Self {
        let bytes: Vec<u8> = format!("{name},").bytes().cycle().take(size).collect();
        let checksum = algorithm.hasher().unwrap().of(&bytes);
        let format = DATA_FORMAT.parse().unwrap();
        let mut meta =
            SystemMetadata::new(pid(name), format, size as u64, checksum, subject_of(OWNER));
        meta.submitter = Some(subject_of(OWNER));
        meta.access = AccessPolicy::public_read();
        Self { meta, bytes }
    }

    pub fn with(mut self, change: impl FnOnce(&mut SystemMetadata)) -> Self {
        change(&mut self.meta);
        self
    }
}

fn describe(meta: &SystemMetadata) -> String {
    let access = if meta.is_public() { "public" } else { "private" };
    let SystemMetadata { format, replication, series, obsoletes, obsoleted_by, .. } = meta;
    format!(
        "{access}, {format}, policy {replication:?}, series {series:?}, obsoletes {obsoletes:?}, obsoletedBy {obsoleted_by:?}"
    )
}

impl World {
    pub fn publish(&mut self, home: &NodeId, Upload { mut meta, bytes }: Upload) {
        let now = Timestamp::now();
        meta.uploaded = Some(now);
        meta.modified = Some(now);
        meta.origin = Some(home.clone());
        meta.authority = Some(home.clone());
        let pid = meta.pid.clone();
        let algorithm = &meta.checksum.algorithm;
        let news = format!("published on {}: {algorithm}, {}", home.short(), describe(&meta));
        self.note(Some(&pid), news);
        let stored = StoredObject::new(meta.clone(), bytes.clone());
        self.node_mut(home).objects.insert(pid.clone(), stored);
        let object = Object {
            bytes,
            home: home.clone(),
            published: now,
            wanted: meta,
            told_at: None,
            is_blemished: false,
            is_linked_quietly: false,
            is_final: false,
            was_damaged: false,
            is_deleted: false,
            dropped_at: None,
        };
        self.objects.insert(pid, object);
    }

    /// Changes the record on the object's own node without moving its date.
    pub fn update_quietly(&mut self, pid: &Pid, change: impl Fn(&mut SystemMetadata)) {
        let object = self.object_mut(pid);
        change(&mut object.wanted);
        object.told_at = None;
        let home = object.home.clone();
        let news = format!("its owner changes it: {}", describe(&object.wanted));
        self.note(Some(pid), news);
        if let Some(stored) = self.stored_mut(&home, pid) {
            let mut meta = stored.meta.clone();
            change(&mut meta);
            stored.set_meta(meta);
        }
    }

    /// Changes the record on the object's own node, and moves its date forward.
    pub fn update(&mut self, pid: &Pid, change: impl Fn(&mut SystemMetadata)) {
        self.update_quietly(pid, |meta| {
            change(meta);
            let next_date = meta.modified.unwrap() + Duration::from_millis(1);
            meta.modified = Some(Timestamp::now().max(next_date));
        });
    }

    /// Publishes the next version beside `old`, and links the two. An mnlite drops `old` instead.
    pub fn publish_version(&mut self, old: &Pid, mut next: Upload, link: Obsoletion) {
        let home = self.objects[old].home.clone();
        let next_pid = next.meta.pid.clone();
        next.meta.obsoletes = Some(old.clone());
        next.meta.series.clone_from(&self.objects[old].wanted.series);
        self.publish(&home, next);
        let obsolete = |meta: &mut SystemMetadata| meta.obsoleted_by = Some(next_pid.clone());
        if self.nodes[&home].habits == Habits::Mnlite {
            self.remove_from_node(&home, old);
            self.object_mut(old).dropped_at = Some(Timestamp::now());
        } else if link == Obsoletion::Quiet {
            self.update_quietly(old, obsolete);
            self.object_mut(old).is_linked_quietly = true;
        } else {
            self.update(old, obsolete);
        }
    }

    /// Makes an object private, and spoils the node's record in the same change.
    pub fn close_with_blemish(&mut self, pid: &Pid, blemish: Blemish) {
        self.update(pid, |meta| meta.access = AccessPolicy::default());
        self.note(Some(pid), format!("its record goes wrong: {blemish:?}"));
        let object = self.object_mut(pid);
        object.is_blemished = true;
        object.is_final = true;
        let home = object.home.clone();
        let stored = self.stored_mut(&home, pid).unwrap();
        let uploaded = stored.meta.uploaded.unwrap();
        match blemish {
            Blemish::UploadDateMoved => stored.meta.uploaded = Some(uploaded + minutes(7 * 60)),
            Blemish::SizeChanged => stored.meta.size += 1,
            Blemish::Backdated => stored.meta.modified = Some(uploaded - minutes(60)),
            Blemish::ObsoletesItself => stored.meta.obsoletes = Some(pid.clone()),
            Blemish::Garbled => stored.is_garbled = true,
        }
    }

    /// Drops an object's record and bytes from a node. GMN joins the versions on either side of one
    /// that it deletes.
    pub fn remove_from_node(&mut self, node: &NodeId, pid: &Pid) {
        let Some(removed) = self.node_mut(node).objects.remove(pid) else { return };
        self.note(Some(pid), format!("{} drops its record and its bytes", node.short()));
        if self.nodes[node].habits != Habits::Gmn || self.objects[pid].home != *node {
            return;
        }
        let SystemMetadata { obsoletes, obsoleted_by, .. } = removed.meta;
        let is_linked = |world: &Self, other: &Pid| {
            world.stored(node, other).is_some() && !world.objects[other].is_blemished
        };
        if let Some(earlier) = obsoletes.as_ref().filter(|it| is_linked(self, it)) {
            self.update(earlier, |meta| meta.obsoleted_by.clone_from(&obsoleted_by));
        }
        if let Some(later) = obsoleted_by.as_ref().filter(|it| is_linked(self, it)) {
            self.update(later, |meta| meta.obsoletes.clone_from(&obsoletes));
        }
    }

    /// The node lists other bytes of the same size under the pid, with another algorithm.
    pub fn publish_namesake(&mut self, node: &NodeId, pid: &Pid) {
        let mut meta = self.objects[pid].wanted.clone();
        let bytes = vec![b'?'; meta.size as usize];
        let algorithm = match meta.checksum.algorithm {
            Algorithm::Md5 => Algorithm::Sha1,
            _ => Algorithm::Md5,
        };
        meta.checksum = algorithm.hasher().unwrap().of(&bytes);
        meta.authority = Some(node.clone());
        meta.modified = Some(Timestamp::now());
        self.note(Some(pid), format!("{} publishes other bytes under its pid", node.short()));
        self.node_mut(node).objects.insert(pid.clone(), StoredObject::new(meta, bytes));
    }

    /// Changes one byte of the file.
    pub fn rot(&mut self, node: &NodeId, pid: &Pid) {
        self.note(Some(pid), format!("its bytes rot on {}", node.short()));
        self.object_mut(pid).was_damaged = true;
        let position = self.rng.usize(..);
        if let Some(bytes) = self.stored_mut(node, pid).and_then(|stored| stored.bytes.as_mut()) {
            let position = position % bytes.len();
            bytes[position] = bytes[position].wrapping_add(1);
        }
    }

    /// Leaves the first half of the file, and at least one byte.
    pub fn truncate(&mut self, node: &NodeId, pid: &Pid) {
        self.note(Some(pid), format!("its file is truncated on {}", node.short()));
        self.object_mut(pid).was_damaged = true;
        if let Some(bytes) = self.stored_mut(node, pid).and_then(|stored| stored.bytes.as_mut()) {
            bytes.truncate(bytes.len().div_ceil(2));
        }
    }

    pub fn lose_file(&mut self, node: &NodeId, pid: &Pid) {
        self.note(Some(pid), format!("its file vanishes from {}", node.short()));
        self.object_mut(pid).was_damaged = true;
        self.stored_mut(node, pid).unwrap().bytes = None;
    }
}

impl Simulation {
    /// Under version 1 the policies belong to the Coordinating Node, so the owner changes them
    /// there. True if the host accepted the change.
    async fn set_at_host(
        &self,
        pid: &Pid,
        resource: &str,
        part: &'static str,
        xml: Vec<u8>,
    ) -> bool {
        let Some(known) = self.registered(pid).await else { return false };
        let form = Form::new().file(part, &xml).field("serialVersion", known.serial_version);
        let path = format!("v1/{resource}/{}", encode(pid.as_str()));
        let status = self.send(OWNER, "PUT", &path, form).await.status;
        self.world().note(Some(pid), format!("its owner sets {part} at the host: {status}"));
        status == 200
    }

    fn is_under_v1(&self, pid: &Pid) -> bool {
        let world = self.world();
        world.nodes[&world.objects[pid].home].habits == Habits::V1
    }

    pub async fn set_access(&self, pid: &Pid, access: AccessPolicy) {
        if !self.is_under_v1(pid) {
            return self.world().update(pid, |meta| meta.access = access.clone());
        }
        if self.set_at_host(pid, "accessRules", "accessPolicy", access.to_xml(ApiVersion::V1)).await
        {
            let mut world = self.world();
            world.object_mut(pid).wanted.access = access;
            world.object_mut(pid).told_at = Some(Timestamp::now());
        }
    }

    pub async fn set_policy(&self, pid: &Pid, policy: ReplicationPolicy) {
        if !self.is_under_v1(pid) {
            return self.world().update(pid, |meta| meta.replication = Some(policy.clone()));
        }
        if self.set_at_host(pid, "replicaPolicies", "policy", policy.to_xml(ApiVersion::V1)).await {
            let mut world = self.world();
            world.object_mut(pid).wanted.replication = Some(policy);
            world.object_mut(pid).told_at = Some(Timestamp::now());
        }
    }

    /// An admin deletes the object at the Coordinating Node.
    pub async fn delete(&self, pid: &Pid) {
        let path = format!("v2/object/{}", encode(pid.as_str()));
        // A node may be asked to delete its copy before the admin has the answer.
        self.world().object_mut(pid).is_deleted = true;
        let status = self.send(ADMIN, "DELETE", &path, Form::new()).await.status;
        let mut world = self.world();
        world.object_mut(pid).is_deleted = status == 200;
        world.note(Some(pid), format!("an admin deletes it: {status}"));
    }

    /// Has the node ask the host to synchronize an object, as Metacat does after each update.
    pub async fn synchronize(&self, node: &NodeId, pid: &Pid) {
        self.send(node.short(), "POST", "v2/synchronize", Form::new().field("pid", pid)).await;
    }
}
