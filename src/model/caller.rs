//! A [`Caller`] is who made a call. It travels with a change, because rights are checked where the change
//! is decided.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::registry::{Member, Registry};
use crate::types::{Subject, SubjectInfo};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Caller {
    /// Absent for an anonymous caller.
    pub subject: Option<Subject>,
    /// Its own subject, equivalent identities, groups and symbolic subjects, in canonical form.
    names: BTreeSet<String>,
    /// Whether the caller has a Coordinating Node's rights.
    pub is_admin: bool,
}

impl Caller {
    pub fn anonymous() -> Self {
        Self { subject: None, names: [Subject::public().to_string()].into(), is_admin: false }
    }

    /// Whoever holds the admin token.
    pub fn operator() -> Self {
        Self { is_admin: true, ..Self::anonymous() }
    }

    /// `info` must come from the same credential as `subject`.
    pub fn authenticated(subject: Subject, info: &SubjectInfo, admins: &[Subject]) -> Self {
        let mut caller = Self::anonymous();
        caller.add(&Subject::authenticated_user());
        caller.add(&subject);
        caller.subject = Some(subject);
        while caller.learn_from(info) {}
        caller.is_admin = admins.iter().any(|admin| !admin.is_symbolic() && caller.is(admin));
        caller
    }

    /// Gives the caller one more name. That never makes it an admin, but a node's subject would make
    /// it that node.
    pub fn add(&mut self, subject: &Subject) {
        self.names.insert(subject.canonical().into_owned());
    }

    /// Follows equivalences and group memberships by one step. Returns whether that found new names.
    fn learn_from(&mut self, info: &SubjectInfo) -> bool {
        let known = self.names.len();
        for person in &info.people {
            let identities = || [&person.subject].into_iter().chain(&person.equivalents);
            if identities().any(|identity| !identity.is_symbolic() && self.is(identity)) {
                for name in identities().chain(&person.member_of) {
                    self.add(name);
                }
                if person.verified {
                    self.add(&Subject::verified_user());
                }
            }
        }
        for group in &info.groups {
            if group.members.iter().any(|member| self.is(member)) {
                self.add(&group.subject);
            }
        }
        self.names.len() > known
    }

    /// Whether the subject is one of the caller's names, so that a right granted to it is the caller's.
    pub fn is(&self, subject: &Subject) -> bool {
        self.names.contains(subject.as_str())
            || (self.subject.is_some() && self.names.contains(subject.canonical().as_ref()))
    }

    /// The caller's names without the symbolic ones.
    pub fn particular_names(&self) -> impl Iterator<Item = Subject> {
        let subjects = self.names.iter().filter_map(|name| name.parse::<Subject>().ok());
        subjects.filter(|subject| !subject.is_symbolic())
    }

    /// Whether the credential was issued to this very subject.
    pub fn has_primary_subject(&self, subject: &Subject) -> bool {
        self.subject.as_ref().is_some_and(|own| own.same_as(subject))
    }

    pub fn is_node(&self, member: &Member) -> bool {
        member.node.subjects.iter().any(|subject| self.is(subject))
    }

    pub fn name(&self) -> Subject {
        self.subject.clone().unwrap_or_else(Subject::public)
    }

    /// The names under which the caller reads. Unless the caller is an admin, it may read an object
    /// exactly if one of these is among the object's `readers_of`.
    pub fn reader_names(&self, registry: &Registry) -> impl Iterator<Item = String> {
        let nodes = registry.all_approved().filter(|member| self.is_node(member));
        self.names
            .iter()
            .map(|name| format!("subject {name}"))
            .chain(nodes.map(|it| format!("node {}", it.node.id)))
    }
}
