//! A [`Directory`] is the part of the stored subjects that one change may read and write. The store
//! fills it, a rule changes it, and the store writes back what differs.

use std::collections::{BTreeMap, BTreeSet};

use super::node_subjects::NodeSubjects;
use crate::model::caller::Caller;
use crate::model::identity::{ImportedSubject, SubjectEntry};
use crate::types::{Group, Subject};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Directory {
    /// By canonical subject. A subject that is missing here has nothing stored about it.
    pub entries: BTreeMap<String, SubjectEntry>,
    /// The group that the change is about, if it is about one and that exists.
    pub group: Option<Group>,
    /// What the last import said of the subject that the change is about.
    pub imported: Option<ImportedSubject>,
    /// Those of the subjects in the change whose own last import had a link to that subject.
    pub imported_as_link_of: Vec<Subject>,
    /// How many accounts there are in all.
    pub accounts: u64,
    pub groups: u64,
}

/// What a rule looks at besides the directory.
pub struct Circumstances<'a> {
    /// With its stored links and groups.
    pub caller: &'a Caller,
    pub nodes: &'a NodeSubjects<'a>,
    /// Whether the subject of a new group has been in use. No other change looks at this.
    pub usage: SubjectUsage,
}

/// Whether an account, a group, a node, a record or a reservation has ever had a subject, in upper or lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SubjectUsage {
    Unused,
    Used,
    /// The records that are older than the list of used subjects have not all been read yet.
    NotKnownYet,
}

impl Directory {
    /// The subject's entry, which is blank if nothing is stored about it.
    pub fn entry(&mut self, subject: &Subject) -> &mut SubjectEntry {
        let blank = || SubjectEntry::blank(subject.clone());
        self.entries.entry(subject.canonical().into_owned()).or_insert_with(blank)
    }

    /// The canonical subjects of all who are linked with any of these, directly or not, and of these
    /// themselves.
    pub fn linked_with(&self, subjects: &[&Subject]) -> BTreeSet<String> {
        let mut found = BTreeSet::new();
        let mut waiting = subjects.to_vec();
        while let Some(subject) = waiting.pop() {
            let canonical = subject.canonical();
            if found.insert(canonical.to_string())
                && let Some(entry) = self.entries.get(canonical.as_ref())
            {
                waiting.extend(&entry.links);
            }
        }
        found
    }
}

/// The subjects in `list` that `other` has in no spelling, each only once.
pub fn missing_from(list: &[Subject], other: &[Subject]) -> Vec<Subject> {
    let mut seen: BTreeSet<_> = other.iter().map(Subject::canonical).collect();
    list.iter().filter(|subject| seen.insert(subject.canonical())).cloned().collect()
}

pub fn without_repeats(list: &[Subject]) -> Vec<Subject> {
    missing_from(list, &[])
}
