//! An account gives a subject a name and e-mail addresses, and says whether an admin has verified them.

use super::directory::Directory;
use super::limits::{MAX_ACCOUNTS, check_person, limit_reached};
use crate::model::caller::Caller;
use crate::model::identity::Account;
use crate::types::ErrorKind::{IdentifierNotUnique, InvalidRequest, NotFound};
use crate::types::{ApiError, Person, Subject, excerpt};

/// The answer about a subject that has no account.
///
/// MetacatUI looks for the words in brackets, which are those of an LDAP server. By them it knows that
/// a group's name is free, and that it should try another spelling of an ORCID iD.
pub fn no_account(subject: &Subject) -> ApiError {
    let subject = excerpt(subject.as_str(), 200);
    NotFound
        .because(format_args!("{subject} has no account (LDAP: error code 32 - No Such Object)"))
}

pub fn already_registered(subject: &Subject) -> ApiError {
    IdentifierNotUnique.because(format_args!("{subject} is the subject of an account or a group"))
}

/// Checks a person that a caller has sent.
fn check_submitted(person: &Person) -> Result<(), ApiError> {
    check_person(person)?;
    if person.given_names.is_empty() || person.family_name.is_none() {
        return Err(InvalidRequest.because("a person needs a givenName and a familyName"));
    }
    Ok(())
}

/// Gives the subject this account, in place of any that it has.
pub fn put(directory: &mut Directory, subject: &Subject, account: Account) -> Result<(), ApiError> {
    if directory.entry(subject).is_group {
        return Err(already_registered(subject));
    }
    if directory.entry(subject).account.is_none() {
        if directory.accounts >= MAX_ACCOUNTS {
            return Err(limit_reached("this Coordinating Node", MAX_ACCOUNTS, "accounts"));
        }
        directory.accounts += 1;
        // Until now the entry may have had a spelling that somebody else chose.
        directory.entry(subject).subject = subject.clone();
    }
    directory.entry(subject).account = Some(account);
    Ok(())
}

pub(super) fn register(
    directory: &mut Directory,
    person: &Person,
    caller: &Caller,
) -> Result<String, ApiError> {
    let subject = &person.subject;
    if !caller.is_admin && !caller.has_primary_subject(subject) {
        return Err(caller.refusal("may register only its own subject"));
    }
    check_submitted(person)?;
    if directory.entry(subject).is_registered() {
        return Err(already_registered(subject));
    }
    put(directory, subject, Account::unverified(person))?;
    Ok(format!("registered the account {subject}"))
}

/// An admin has vouched for the former names only, so an update ends the verification.
pub(super) fn update(
    directory: &mut Directory,
    person: &Person,
    caller: &Caller,
) -> Result<String, ApiError> {
    let subject = &person.subject;
    if !caller.is_admin && !caller.is(subject) {
        return Err(caller.refusal("may update only its own accounts"));
    }
    check_submitted(person)?;
    let account = directory.entry(subject).account.as_mut().ok_or_else(|| no_account(subject))?;
    *account = Account::unverified(person);
    Ok(format!("updated the account {subject}"))
}

pub(super) fn verify(
    directory: &mut Directory,
    subject: &Subject,
    caller: &Caller,
) -> Result<String, ApiError> {
    caller.require_admin()?;
    let account = directory.entry(subject).account.as_mut().ok_or_else(|| no_account(subject))?;
    account.verified = true;
    Ok(format!("verified the account {subject}"))
}
