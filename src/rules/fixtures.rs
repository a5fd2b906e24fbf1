//! A small federation and one object in it, for tests of the rules.

use std::sync::Arc;
use std::time::Duration;

use super::federation::Federation;
use super::object::change::decide;
use super::replication::placement::plan;
use crate::model::caller::Caller;
use crate::model::change::{Change, Denial, Edit, Finding, Harvested, Placement, ReplicateAnswer};
use crate::model::record::{CopyState, Record};
use crate::model::registry::{Member, Registry};
use crate::types::*;

pub fn start() -> Timestamp {
    "2025-01-01".parse().unwrap()
}

pub fn id(name: &str) -> NodeId {
    format!("urn:node:{name}").parse().unwrap()
}

pub fn node(name: &str) -> Node {
    let url = format!("https://{name}.example/mn").parse().unwrap();
    let services = ServiceName::ALL.iter().map(|it| Service::new(it, ApiVersion::V2)).collect();
    Node {
        replicate: true,
        services,
        ..Node::new(id(name), url, format!("CN={name},DC=org").parse().unwrap())
    }
}

pub fn node_caller(name: &str) -> Caller {
    Caller::authenticated(
        node(name).subjects[0].clone(),
        &SubjectInfo::default(),
        &node("CN").subjects,
    )
}

/// One approved node for each letter.
pub fn federation_of(letters: &str) -> Federation {
    let member = |letter: char| {
        let member =
            Member { approved: Some(start()), ..Member::new(node(&letter.to_string()), start()) };
        (member.node.id.clone(), Arc::new(member))
    };
    let formats = Arc::new(built_in_formats().into_iter().map(|it| (it.id.clone(), it)).collect());
    let registry =
        Registry { members: letters.chars().map(member).collect(), formats, ..Default::default() };
    Federation {
        cn: Arc::new(node("CN")),
        registry: Arc::new(registry),
        settings: Arc::default(),
        counters: Arc::default(),
        now: start(),
        bounds: None,
        is_clock_trusted: true,
    }
}

/// A public file of 100 bytes on node A.
pub fn meta() -> SystemMetadata {
    let pid = "p".parse().unwrap();
    let format = "text/csv".parse().unwrap();
    let owner = "CN=owner".parse().unwrap();
    SystemMetadata {
        access: AccessPolicy::public_read(),
        uploaded: Some(start()),
        modified: Some(start()),
        authority: Some(id("A")),
        ..SystemMetadata::new(pid, format, 100, Hasher::sha256().of(b"good"), owner)
    }
}

pub fn seen(bytes: &[u8], downloaded: bool) -> Finding {
    Finding::Checksum { found: Hasher::sha256().of(bytes), downloaded }
}

/// One object's record, which a test takes through `decide` step by step.
pub struct Story {
    pub federation: Federation,
    pub record: Record,
}

impl Story {
    /// The object has just been harvested from node A.
    pub fn new(letters: &str, edit: impl FnOnce(&mut SystemMetadata)) -> Self {
        let federation = federation_of(letters);
        let mut meta = meta();
        edit(&mut meta);
        let pid = meta.pid.clone();
        let harvested =
            Harvested { node: id("A"), meta, listed: None, document: None, gone: Vec::new() };
        let decision =
            decide(&pid, None, Change::Harvested(Box::new(harvested)), &federation).unwrap();
        Self { federation, record: decision.record.unwrap() }
    }

    pub fn change(&mut self, change: Change) -> Result<(), Denial> {
        let decision = decide(&self.record.meta.pid, Some(&self.record), change, &self.federation)?;
        self.record = decision.record.unwrap_or(self.record.clone());
        Ok(())
    }

    pub fn member(&mut self, name: &str) -> &mut Member {
        Arc::make_mut(
            Arc::make_mut(&mut self.federation.registry).members.get_mut(&id(name)).unwrap(),
        )
    }

    pub fn runs_metacat(&mut self, name: &str) {
        self.member(name).node.properties.push(Property::new(Node::METACAT_PROPERTY, "3.2.0"));
    }

    pub fn wait(&mut self, seconds: u64) {
        self.federation.now = self.federation.now + Duration::from_secs(seconds);
    }

    pub fn plan(&mut self) -> Placement {
        let placement = plan(&self.record, &self.federation).placement;
        self.change(Change::Place { placement: placement.clone(), revision: self.record.revision })
            .unwrap();
        placement
    }

    /// Plans, and gives the letters of the new targets in order.
    pub fn targets(&mut self) -> String {
        self.plan().queue.iter().map(|planned| planned.target.short()).collect()
    }

    pub fn ask(&mut self, name: &str, answer: ReplicateAnswer) {
        self.change(Change::Request { target: id(name) }).unwrap();
        self.change(Change::Answered { target: id(name), answer }).unwrap();
    }

    pub fn report(&mut self, name: &str, status: ReplicaStatus) -> Result<(), Denial> {
        let edit = Edit::Report { node: id(name), status, failure: String::new() };
        self.change(Change::Edit { edit, caller: node_caller(name), serial: None })
    }

    pub fn find(&mut self, name: &str, finding: Finding) {
        self.change(Change::Checked { node: id(name), finding }).unwrap();
    }

    /// The same finding at the first check and at the second.
    pub fn find_twice(&mut self, name: &str, finding: Finding) {
        self.find(name, finding.clone());
        self.federation.now = self.federation.now + self.federation.first_wait();
        self.find(name, finding);
    }

    pub fn complete(&mut self, name: &str) {
        self.ask(name, ReplicateAnswer::Accepted);
        self.report(name, ReplicaStatus::Completed).unwrap();
        self.find(name, seen(b"good", false));
    }

    pub fn state(&self, name: &str) -> &CopyState {
        &self.record.copy_on(&id(name)).unwrap().state
    }

    pub fn status(&self, name: &str) -> ReplicaStatus {
        self.record.copy_on(&id(name)).unwrap().status()
    }
}

/// An edit that gives the object a policy with these preferred nodes.
pub fn wants(replicas: i32, preferred: &str) -> impl FnOnce(&mut SystemMetadata) {
    let preferred = preferred.chars().map(|letter| id(&letter.to_string())).collect();
    move |meta| {
        meta.replication = Some(ReplicationPolicy {
            number_replicas: Some(replicas),
            preferred,
            ..Default::default()
        })
    }
}
