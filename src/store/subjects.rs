//! Looks up who a subject is: its entry, the identities that it is linked with, and its groups.

use std::collections::{BTreeSet, VecDeque};

use super::error::Result;
use super::key::key;
use super::rows::decode;
use super::view::View;
use crate::model::caller::Caller;
use crate::model::identity::{ImportedSubject, SubjectEntry};
use crate::model::marks::{ScanPosition, USED_SUBJECTS_SCAN};
use crate::model::tables::Table;
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::types::{Group, Subject};

impl View<'_> {
    pub fn subject_entry(&self, subject: &Subject) -> Result<Option<SubjectEntry>> {
        self.get(Table::Subjects, &key().subject(subject))
    }

    pub(super) fn group(&self, subject: &Subject) -> Result<Option<Group>> {
        self.get(Table::Groups, &key().subject(subject))
    }

    /// What the last import said about a subject.
    pub fn imported_subject(&self, subject: &Subject) -> Result<Option<ImportedSubject>> {
        self.get(Table::ImportedSubjects, &key().subject(subject))
    }

    /// How far the search for used subjects has come, while it is under way.
    pub fn used_subjects_scan(&self) -> Result<Option<ScanPosition>> {
        self.mark(USED_SUBJECTS_SCAN)
    }

    /// The entry's direct links that count: those that lead to neither a node's subject nor a group.
    pub(super) fn linked_entries(
        &self,
        entry: &SubjectEntry,
        nodes: &NodeSubjects<'_>,
    ) -> Result<Vec<SubjectEntry>> {
        let mut linked = Vec::new();
        if entry.is_group {
            return Ok(linked);
        }
        for link in entry.links.iter().filter(|link| !nodes.contains(link)) {
            linked.extend(self.subject_entry(link)?.filter(|other| !other.is_group));
        }
        Ok(linked)
    }

    /// The entries of these subjects, and then of all who are linked with them, directly or not.
    pub(super) fn identities_of(
        &self,
        subjects: impl IntoIterator<Item = Subject>,
        nodes: &NodeSubjects<'_>,
    ) -> Result<Vec<SubjectEntry>> {
        let mut waiting = VecDeque::new();
        for subject in subjects {
            waiting.extend(self.subject_entry(&subject)?.filter(|entry| !entry.is_group));
        }
        let mut seen = BTreeSet::new();
        let mut identities = Vec::new();
        while let Some(entry) = waiting.pop_front() {
            if seen.insert(entry.subject.canonical().into_owned()) {
                waiting.extend(self.linked_entries(&entry, nodes)?);
                identities.push(entry);
            }
        }
        Ok(identities)
    }

    /// The subjects of the groups that have this very subject as a member.
    pub(super) fn groups_of(
        &self,
        entry: &SubjectEntry,
        nodes: &NodeSubjects<'_>,
    ) -> Result<Vec<Subject>> {
        if entry.memberships == 0 {
            return Ok(Vec::new());
        }
        let prefix = key().subject(&entry.subject);
        let mut groups = self.collect_all(Table::Memberships, &prefix, |_, value| decode(value))?;
        groups.retain(|group| !nodes.contains(group));
        Ok(groups)
    }

    /// The caller with its linked identities, their groups, and `verifiedUser` if one is verified. This
    /// never makes it an admin or a node.
    pub fn with_stored_names(&self, caller: &Caller, nodes: &NodeSubjects<'_>) -> Result<Caller> {
        let mut whole = caller.clone();
        for identity in self.identities_of(caller.particular_names(), nodes)? {
            whole.add(&identity.subject);
            if identity.is_verified() {
                whole.add(&Subject::verified_user());
            }
            for group in self.groups_of(&identity, nodes)? {
                whole.add(&group);
            }
        }
        Ok(whole)
    }
}
