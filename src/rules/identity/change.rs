//! Every change to an account, a link or a group begins here.

use super::directory::{Circumstances, Directory};
use super::{accounts, groups, import, links};
use crate::model::identity::{IdentityChange, ImportedSubject};
use crate::types::{ApiError, Subject};

impl IdentityChange {
    /// The subject that the change is chiefly about.
    pub fn subject(&self) -> &Subject {
        match self {
            Self::Register(person) | Self::UpdateAccount(person) => &person.subject,
            Self::CreateGroup(group) | Self::UpdateGroup(group) => &group.subject,
            Self::Link { one, .. } | Self::Unlink { one, .. } => one,
            Self::Verify(subject)
            | Self::RequestLink(subject)
            | Self::ConfirmLink(subject)
            | Self::DenyLink(subject) => subject,
            Self::Import(imported) => imported.subject(),
        }
    }

    /// The other subjects that the change names.
    pub fn named(&self) -> Vec<&Subject> {
        match self {
            Self::Link { other, .. } | Self::Unlink { other, .. } => vec![other],
            Self::CreateGroup(group) | Self::UpdateGroup(group) => group.named_subjects().collect(),
            Self::Import(imported) => imported.named(),
            _ => Vec::new(),
        }
    }

    /// Whether the change can add a link. The directory must then hold all who are linked with the
    /// subjects that it names.
    pub fn may_add_links(&self) -> bool {
        matches!(
            self,
            Self::Link { .. } | Self::ConfirmLink(_) | Self::Import(ImportedSubject::Person(_))
        )
    }

    /// Makes the change, and says what was done. After an error the directory is of no use.
    pub fn apply(
        &self,
        directory: &mut Directory,
        given: &Circumstances<'_>,
    ) -> Result<String, ApiError> {
        match self {
            Self::Register(person) => accounts::register(directory, person, given.caller),
            Self::UpdateAccount(person) => accounts::update(directory, person, given.caller),
            Self::Verify(subject) => accounts::verify(directory, subject, given.caller),
            Self::Link { one, other } => links::map(directory, one, other, given),
            Self::Unlink { one, other } => links::remove(directory, one, other, given.caller),
            Self::RequestLink(asked) => links::request(directory, asked, given),
            Self::ConfirmLink(requester) => links::confirm(directory, requester, given),
            Self::DenyLink(requester) => links::deny(directory, requester, given.caller),
            Self::CreateGroup(group) => groups::create(directory, group, given),
            Self::UpdateGroup(group) => groups::update(directory, group, given.caller),
            Self::Import(imported) => import::merge(directory, imported, given.caller),
        }
    }
}
