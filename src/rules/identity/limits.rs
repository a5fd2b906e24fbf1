//! The limits on accounts, links and groups, and the checks of what a caller sends against them.
//!
//! Anyone who can sign in may add to this state, and all of a caller's links and groups are read at
//! each of its calls. `docs/accounts.md` states these numbers.

use std::fmt::Display;

use crate::types::ErrorKind::{InsufficientResources, InvalidRequest};
use crate::types::{ApiError, Group, Person, Subject, excerpt};

pub const MAX_ACCOUNTS: u64 = 1_000_000;
pub const MAX_GROUPS: u64 = 100_000;
const MAX_SUBJECT_BYTES: usize = 512;
const MAX_NAME_BYTES: usize = 256;
/// How many given names an account may have, and how many e-mail addresses.
pub const MAX_NAMES: usize = 10;
/// How many identities may be linked with each other, directly or not.
pub const MAX_LINKED: usize = 20;
pub const MAX_REQUESTS_MADE: u32 = 20;
pub const MAX_REQUESTS_WAITING: usize = 100;
/// How many members a group may have, and how many rights holders.
const MAX_MEMBERS: usize = 2000;
const MAX_GROUP_BYTES: usize = 256 << 10;
pub const MAX_MEMBERSHIPS: u32 = 500;
/// How many groups one caller may create, unless it is an admin.
pub const MAX_GROUPS_CREATED: u32 = 100;

/// The refusal of one more of something.
pub fn limit_reached(holder: impl Display, limit: impl Display, things: &str) -> ApiError {
    InsufficientResources.because(format_args!("{holder} has {limit} {things}, which is the limit"))
}

/// A name from elsewhere as it can be stored, so that no odd name costs its bearer their access.
pub fn storable_name(name: &str) -> Option<String> {
    let words = name.split(|c: char| c.is_whitespace() || c.is_control());
    let mut name = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    (!name.is_empty()).then_some(name)
}

fn check_text(field: &str, text: &str, max_bytes: usize) -> Result<(), ApiError> {
    let flaw = if text.len() > max_bytes {
        format!("is longer than {max_bytes} bytes")
    } else if text.contains(char::is_control) {
        "has a control character".to_owned()
    } else {
        return Ok(());
    };
    Err(InvalidRequest.because(format_args!("{field}: \"{}\" {flaw}", excerpt(text, 80))))
}

fn check_count(field: &str, count: usize, limit: usize) -> Result<(), ApiError> {
    if count > limit {
        return Err(InvalidRequest.because(format_args!("{field}: there are more than {limit}")));
    }
    Ok(())
}

/// Refuses a subject that cannot be stored, or that stands for everyone.
pub fn check_subject(field: &str, subject: &Subject) -> Result<(), ApiError> {
    if subject.is_symbolic() {
        let flaw = format_args!("{field}: {subject} is nobody in particular");
        return Err(InvalidRequest.because(flaw));
    }
    check_text(field, subject.as_str(), MAX_SUBJECT_BYTES)
}

pub fn check_person(person: &Person) -> Result<(), ApiError> {
    check_subject("subject", &person.subject)?;
    let fields = [
        ("givenName", person.given_names.as_slice()),
        ("familyName", person.family_name.as_slice()),
        ("email", person.emails.as_slice()),
    ];
    for (field, values) in fields {
        check_count(field, values.len(), MAX_NAMES)?;
        for value in values {
            check_text(field, value, MAX_NAME_BYTES)?;
        }
    }
    Ok(())
}

pub fn check_group(group: &Group) -> Result<(), ApiError> {
    check_subject("subject", &group.subject)?;
    check_text("groupName", group.name.as_deref().unwrap_or_default(), MAX_NAME_BYTES)?;
    for (field, subjects) in
        [("hasMember", &group.members), ("rightsHolder", &group.rights_holders)]
    {
        check_count(field, subjects.len(), MAX_MEMBERS)?;
        for subject in subjects {
            check_subject(field, subject)?;
        }
    }
    if listed_bytes(group) > MAX_GROUP_BYTES {
        let limit = MAX_GROUP_BYTES >> 10;
        let flaw = format_args!("the group's subjects take more than {limit} KiB together");
        return Err(InvalidRequest.because(flaw));
    }
    Ok(())
}

/// The size of a group's members and rights holders.
pub fn listed_bytes(group: &Group) -> usize {
    group.named_subjects().map(|it| it.as_str().len()).sum()
}
