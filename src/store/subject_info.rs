//! Describes stored people and groups in the `subjectInfo` documents that Metacat and MetacatUI expect.
//!
//! The documents hold e-mail addresses. Whoever sends one must remove those that the caller may not see.

use std::collections::BTreeSet;

use super::error::Result;
use super::view::View;
use crate::model::identity::SubjectEntry;
use crate::rules::identity::limits::listed_bytes;
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::types::{Person, Subject, SubjectInfo};

/// Anyone can put a person into large groups, so a document takes no more groups once its subjects
/// take this much. The person's `isMemberOf` still names them all, and that gives the access.
const MAX_SUBJECT_BYTES_IN_DOCUMENT: usize = 2 << 20;

/// Which members of a group get a `person` in the group's document.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MembersShown {
    /// As at the Java Coordinating Node.
    WithAccounts,
    /// MetacatUI knows only the members that have a `person`, and drops the others when it saves the group.
    All,
}

/// A document that is being put together.
pub(super) struct InfoBuilder<'a> {
    view: View<'a>,
    nodes: &'a NodeSubjects<'a>,
    pub info: SubjectInfo,
    /// The canonical subjects of the groups in `info`.
    groups: BTreeSet<String>,
    subject_bytes: usize,
}

/// A person with the names in the entry's account, if it has one, and nothing else.
fn named_person(entry: &SubjectEntry) -> Person {
    let mut person = Person::known_only_as(entry.subject.clone());
    if let Some(account) = entry.account.clone() {
        person.given_names = account.given_names;
        person.family_name = account.family_name;
        person.emails = account.emails;
        person.verified = account.verified;
    }
    person
}

impl<'a> InfoBuilder<'a> {
    pub fn new(view: View<'a>, nodes: &'a NodeSubjects<'a>) -> Self {
        Self {
            view,
            nodes,
            info: SubjectInfo::default(),
            groups: BTreeSet::new(),
            subject_bytes: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.subject_bytes >= MAX_SUBJECT_BYTES_IN_DOCUMENT
    }

    /// Adds a person with its direct links and its memberships, and gives those memberships.
    pub fn add_person(&mut self, entry: &SubjectEntry) -> Result<Vec<Subject>> {
        let linked = self.view.linked_entries(entry, self.nodes)?;
        let member_of = self.view.groups_of(entry, self.nodes)?;
        let equivalents: Vec<Subject> = linked.into_iter().map(|other| other.subject).collect();
        let named = member_of.iter().chain(&equivalents);
        self.subject_bytes += named.map(|subject| subject.as_str().len()).sum::<usize>();
        let person = Person { member_of: member_of.clone(), equivalents, ..named_person(entry) };
        self.info.people.push(person);
        Ok(member_of)
    }

    /// Adds a group with its members and rights holders, unless it is there or the document is full.
    pub fn add_group(&mut self, subject: &Subject) -> Result<()> {
        if !self.is_full()
            && self.groups.insert(subject.canonical().into_owned())
            && let Some(group) = self.view.group(subject)?
        {
            self.subject_bytes += listed_bytes(&group);
            self.info.groups.push(group);
        }
        Ok(())
    }

    fn add_person_with_groups(&mut self, entry: &SubjectEntry) -> Result<()> {
        for group in self.add_person(entry)? {
            self.add_group(&group)?;
        }
        Ok(())
    }

    fn add_group_with_members(&mut self, subject: &Subject, shown: MembersShown) -> Result<()> {
        self.add_group(subject)?;
        let Some(group) = self.info.groups.last().cloned() else { return Ok(()) };
        for member in &group.members {
            let Some(entry) = self.view.subject_entry(member)? else { continue };
            if entry.account.is_some() && !self.is_full() {
                self.add_person_with_groups(&entry)?;
            } else if entry.account.is_some() || shown == MembersShown::All {
                let member_of = vec![group.subject.clone()];
                self.info.people.push(Person { member_of, ..named_person(&entry) });
            }
        }
        Ok(())
    }
}

impl View<'_> {
    /// The answer to `getSubjectInfo`, unless the subject has neither an account nor a group.
    pub fn subject_info(
        &self,
        subject: &Subject,
        members: MembersShown,
        nodes: &NodeSubjects<'_>,
    ) -> Result<Option<SubjectInfo>> {
        let Some(entry) = self.subject_entry(subject)? else { return Ok(None) };
        if entry.account.is_some() {
            return self.info_about_people([entry.subject], nodes).map(Some);
        }
        if !entry.is_group || nodes.contains(subject) {
            return Ok(None);
        }
        let mut builder = InfoBuilder::new(*self, nodes);
        builder.add_group_with_members(subject, members)?;
        Ok(Some(builder.info))
    }

    /// These people first, then all who are linked with them, and the groups of all.
    pub fn info_about_people(
        &self,
        subjects: impl IntoIterator<Item = Subject>,
        nodes: &NodeSubjects<'_>,
    ) -> Result<SubjectInfo> {
        let mut builder = InfoBuilder::new(*self, nodes);
        for identity in self.identities_of(subjects, nodes)? {
            builder.add_person_with_groups(&identity)?;
        }
        Ok(builder.info)
    }

    /// The person, followed by each who waits for its answer. Absent if the person has no account.
    pub fn link_requests(
        &self,
        subject: &Subject,
        nodes: &NodeSubjects<'_>,
    ) -> Result<Option<SubjectInfo>> {
        let entry = self.subject_entry(subject)?;
        let Some(entry) = entry.filter(|entry| entry.account.is_some()) else { return Ok(None) };
        let mut builder = InfoBuilder::new(*self, nodes);
        builder.add_person(&entry)?;
        for requester in &entry.asked_by {
            builder.info.people.extend(self.subject_entry(requester)?.as_ref().map(named_person));
        }
        Ok(Some(builder.info))
    }
}
