//! This module takes over a person or a group from another Coordinating Node.
//!
//! An import may be repeated while people make changes at both nodes. Taking all that the source says
//! would then bring back a member who was removed here. So what the source said last time is kept, and
//! only what has changed there since is applied.

use super::accounts::{self, already_registered};
use super::directory::{Directory, missing_from, without_repeats};
use super::limits::{MAX_NAMES, check_person, check_subject, storable_name};
use super::{groups, links};
use crate::model::caller::Caller;
use crate::model::identity::{Account, ImportedSubject};
use crate::types::{ApiError, Group, Person, Subject};

/// A list in an order that does not depend on the source's, and without the symbolic subjects. The
/// Java Coordinating Node accepts those in a group, and they would open it to everyone here.
fn particular(subjects: &[Subject]) -> Vec<Subject> {
    let mut kept = without_repeats(subjects);
    kept.retain(|subject| !subject.is_symbolic());
    kept.sort();
    kept
}

impl ImportedSubject {
    /// Memberships are left out, because they come with the groups.
    pub fn of_person(person: Person) -> Self {
        let mut equivalents = particular(&person.equivalents);
        equivalents.retain(|other| !other.same_as(&person.subject));
        let storable = |names: &[String]| {
            names.iter().filter_map(|name| storable_name(name)).take(MAX_NAMES).collect()
        };
        Self::Person(Person {
            given_names: storable(&person.given_names),
            family_name: person.family_name.as_deref().and_then(storable_name),
            emails: storable(&person.emails),
            member_of: Vec::new(),
            equivalents,
            ..person
        })
    }

    /// A group without a rights holder gets `steward` as one, since the schema demands one.
    pub fn of_group(group: Group, steward: &Subject) -> Self {
        let members = particular(&group.members);
        let mut rights_holders = particular(&group.rights_holders);
        if rights_holders.is_empty() {
            rights_holders.push(steward.clone());
        }
        let name = group.name.as_deref().and_then(storable_name);
        Self::Group(Group { subject: group.subject, name, members, rights_holders })
    }
}

pub(super) fn merge(
    directory: &mut Directory,
    imported: &ImportedSubject,
    caller: &Caller,
) -> Result<String, ApiError> {
    caller.require_admin()?;
    let earlier = directory.imported.replace(imported.clone());
    match (imported, earlier) {
        (ImportedSubject::Person(person), Some(ImportedSubject::Person(earlier))) => {
            merge_person(directory, person, Some(&earlier))?;
        }
        (ImportedSubject::Person(person), _) => merge_person(directory, person, None)?,
        (ImportedSubject::Group(group), Some(ImportedSubject::Group(earlier))) => {
            merge_group(directory, group, Some(&earlier))?;
        }
        (ImportedSubject::Group(group), _) => merge_group(directory, group, None)?,
    }
    Ok(format!("imported {}", imported.subject()))
}

fn account_of(person: &Person) -> Account {
    Account { verified: person.verified, ..Account::unverified(person) }
}

fn merge_person(
    directory: &mut Directory,
    person: &Person,
    earlier: Option<&Person>,
) -> Result<(), ApiError> {
    check_person(person)?;
    let subject = &person.subject;
    if earlier.map(account_of) != Some(account_of(person)) {
        accounts::put(directory, subject, account_of(person))?;
    }
    let earlier_links = earlier.map_or(&[][..], |earlier| &earlier.equivalents);
    for gone in missing_from(earlier_links, &person.equivalents) {
        links::part(directory, subject, &gone);
    }
    // A link that came with its other end is not new, and may have been removed here since.
    let known_links = [earlier_links, &directory.imported_as_link_of].concat();
    for new in missing_from(&person.equivalents, &known_links) {
        check_subject("equivalentIdentity", &new)?;
        if !directory.entry(subject).is_linked_to(&new) {
            links::join(directory, subject, &new)?;
        }
    }
    Ok(())
}

/// Our list, with what the source has added to and removed from its own since the last import.
fn merged_list(ours: &[Subject], earlier: &[Subject], theirs: &[Subject]) -> Vec<Subject> {
    let kept = missing_from(ours, &missing_from(earlier, theirs));
    without_repeats(&[kept, missing_from(theirs, earlier)].concat())
}

fn merge_group(
    directory: &mut Directory,
    theirs: &Group,
    earlier: Option<&Group>,
) -> Result<(), ApiError> {
    if directory.entry(&theirs.subject).account.is_some() {
        return Err(already_registered(&theirs.subject));
    }
    // A group that was made here under the same subject is replaced whole. Its members have no claim
    // to what the source's group may read.
    let (Some(ours), Some(earlier)) = (&directory.group, earlier) else {
        return groups::put(directory, theirs.clone());
    };
    let mut rights_holders =
        merged_list(&ours.rights_holders, &earlier.rights_holders, &theirs.rights_holders);
    if rights_holders.is_empty() {
        rights_holders.clone_from(&theirs.rights_holders);
    }
    let merged = Group {
        subject: ours.subject.clone(),
        name: if theirs.name == earlier.name { ours.name.clone() } else { theirs.name.clone() },
        members: merged_list(&ours.members, &earlier.members, &theirs.members),
        rights_holders,
    };
    groups::put(directory, merged)
}
