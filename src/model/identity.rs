//! Accounts, links between identities, and groups: what is stored about them, and the changes to them.

use serde::{Deserialize, Serialize};

use super::caller::Caller;
use crate::types::{Group, Person, Subject};

/// All that is stored about one subject, apart from a group's lists and the subject's memberships.
///
/// A subject has an entry for as long as anything here names it, whether or not it has an account.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SubjectEntry {
    pub subject: Subject,
    pub account: Option<Account>,
    pub is_group: bool,
    /// The identities that are linked directly. Each of their entries names this one in turn.
    pub links: Vec<Subject>,
    /// Those who have asked for a link, and wait for this subject's answer.
    pub asked_by: Vec<Subject>,
    /// For how many answers this subject waits.
    pub requests_made: u32,
    /// How many groups have the subject as a member.
    pub memberships: u32,
    /// How many groups have it as a rights holder.
    pub groups_held: u32,
    pub groups_created: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub given_names: Vec<String>,
    pub family_name: Option<String>,
    pub emails: Vec<String>,
    pub verified: bool,
}

impl SubjectEntry {
    /// The entry of a subject about which nothing is stored.
    pub fn blank(subject: Subject) -> Self {
        Self {
            subject,
            account: None,
            is_group: false,
            links: Vec::new(),
            asked_by: Vec::new(),
            requests_made: 0,
            memberships: 0,
            groups_held: 0,
            groups_created: 0,
        }
    }

    pub fn is_blank(&self) -> bool {
        *self == Self::blank(self.subject.clone())
    }

    /// Whether an account or a group has the subject. The two share one space of subjects.
    pub fn is_registered(&self) -> bool {
        self.account.is_some() || self.is_group
    }

    pub fn is_verified(&self) -> bool {
        self.account.as_ref().is_some_and(|account| account.verified)
    }

    pub fn is_linked_to(&self, other: &Subject) -> bool {
        self.links.iter().any(|link| link.same_as(other))
    }

    pub fn is_asked_by(&self, requester: &Subject) -> bool {
        self.asked_by.iter().any(|asker| asker.same_as(requester))
    }
}

impl Account {
    /// Takes only the names and e-mail addresses, since nobody may vouch for the rest themselves.
    pub fn unverified(person: &Person) -> Self {
        Self {
            given_names: person.given_names.clone(),
            family_name: person.family_name.clone(),
            emails: person.emails.clone(),
            verified: false,
        }
    }
}

/// A change, with what `apply` cannot know about it from the state.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct IdentityRequest {
    pub change: IdentityChange,
    /// The caller as its credential shows it. `apply` adds the stored links and groups, so that a
    /// removal which is earlier in the log counts.
    pub caller: Caller,
    /// The Coordinating Node's own subjects.
    pub cn_subjects: Vec<Subject>,
}

/// Variants are stored by position, so add new ones at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum IdentityChange {
    Register(Person),
    UpdateAccount(Person),
    Verify(Subject),
    Link {
        one: Subject,
        other: Subject,
    },
    Unlink {
        one: Subject,
        other: Subject,
    },
    /// The caller asks this subject for a link.
    RequestLink(Subject),
    /// The caller agrees to this subject's request.
    ConfirmLink(Subject),
    DenyLink(Subject),
    CreateGroup(Group),
    UpdateGroup(Group),
    Import(ImportedSubject),
}

/// A person or a group, as another Coordinating Node lists it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ImportedSubject {
    Person(Person),
    Group(Group),
}

impl ImportedSubject {
    pub fn subject(&self) -> &Subject {
        match self {
            Self::Person(person) => &person.subject,
            Self::Group(group) => &group.subject,
        }
    }

    /// The others that it names.
    pub fn named(&self) -> Vec<&Subject> {
        match self {
            Self::Person(person) => person.equivalents.iter().collect(),
            Self::Group(group) => group.named_subjects().collect(),
        }
    }
}
