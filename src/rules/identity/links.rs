//! A link says that two subjects are the same person, so each gets the other's rights. It therefore
//! takes the word of both, or that of an admin.
//!
//! Only a caller's primary subject can give its word. An identity that is merely linked cannot.

use super::accounts::no_account;
use super::directory::{Circumstances, Directory};
use super::limits::{
    MAX_LINKED, MAX_REQUESTS_MADE, MAX_REQUESTS_WAITING, check_subject, limit_reached,
};
use crate::model::caller::Caller;
use crate::types::ErrorKind::{InsufficientResources, InvalidRequest, NotFound};
use crate::types::{ApiError, Subject};

fn primary_subject(caller: &Caller) -> Result<&Subject, ApiError> {
    caller.subject.as_ref().ok_or_else(|| caller.refusal("has no identity to link"))
}

/// Refuses two subjects that cannot be linked, whoever asks.
fn check_ends(
    directory: &mut Directory,
    one: &Subject,
    other: &Subject,
    given: &Circumstances<'_>,
) -> Result<(), ApiError> {
    let refuse = |why: String| Err(InvalidRequest.because(why));
    for end in [one, other] {
        check_subject("subject", end)?;
        if directory.entry(end).is_group {
            return refuse(format!("{end} is a group, and groups cannot be linked"));
        }
        if given.nodes.contains(end) {
            return refuse(format!("{end} is a node's subject, which cannot be linked"));
        }
    }
    if one.same_as(other) {
        return refuse(format!("{one} cannot be linked with itself"));
    }
    if directory.entry(one).is_linked_to(other) {
        return refuse(format!("{one} and {other} are linked already"));
    }
    Ok(())
}

/// Drops a request, and gives false if there was none.
fn drop_request(directory: &mut Directory, requester: &Subject, asked: &Subject) -> bool {
    if !directory.entry(asked).is_asked_by(requester) {
        return false;
    }
    directory.entry(asked).asked_by.retain(|asker| !asker.same_as(requester));
    let requests_made = &mut directory.entry(requester).requests_made;
    *requests_made = requests_made.saturating_sub(1);
    true
}

/// Stores a link at both its ends. A request between the two is settled by that.
pub fn join(directory: &mut Directory, one: &Subject, other: &Subject) -> Result<(), ApiError> {
    if directory.linked_with(&[one, other]).len() > MAX_LINKED {
        let flaw = format_args!("linking {other} would join more than {MAX_LINKED} identities");
        return Err(InsufficientResources.because(flaw));
    }
    for (end, far_end) in [(one, other), (other, one)] {
        drop_request(directory, end, far_end);
        let entry = directory.entry(end);
        if entry.account.is_none() {
            entry.subject = end.clone();
        }
        entry.links.push(far_end.clone());
    }
    Ok(())
}

pub fn part(directory: &mut Directory, one: &Subject, other: &Subject) {
    for (end, far_end) in [(one, other), (other, one)] {
        directory.entry(end).links.retain(|link| !link.same_as(far_end));
    }
}

/// An admin's `mapIdentity`.
pub fn map(
    directory: &mut Directory,
    one: &Subject,
    other: &Subject,
    given: &Circumstances<'_>,
) -> Result<String, ApiError> {
    given.caller.require_admin()?;
    check_ends(directory, one, other, given)?;
    if directory.entry(one).account.is_none() && directory.entry(other).account.is_none() {
        return Err(NotFound.because(format_args!("neither {one} nor {other} has an account")));
    }
    join(directory, one, other)?;
    Ok(format!("linked {one} with {other}"))
}

pub fn remove(
    directory: &mut Directory,
    one: &Subject,
    other: &Subject,
    caller: &Caller,
) -> Result<String, ApiError> {
    if !caller.is_admin && !caller.has_primary_subject(one) {
        return Err(caller.refusal("may remove only its own links"));
    }
    if !directory.entry(one).is_linked_to(other) {
        return Err(NotFound.because(format_args!("{one} has no direct link with {other}")));
    }
    part(directory, one, other);
    Ok(format!("removed the link of {one} with {other}"))
}

pub fn request(
    directory: &mut Directory,
    asked: &Subject,
    given: &Circumstances<'_>,
) -> Result<String, ApiError> {
    let requester = primary_subject(given.caller)?;
    check_ends(directory, requester, asked, given)?;
    let own = directory.entry(requester);
    if own.is_asked_by(asked) {
        let advice = format_args!("{asked} has asked for this link: confirm that request");
        return Err(InvalidRequest.because(advice));
    }
    if own.requests_made >= MAX_REQUESTS_MADE {
        return Err(limit_reached(requester, MAX_REQUESTS_MADE, "unanswered requests"));
    }
    own.requests_made += 1;

    let theirs = directory.entry(asked);
    if theirs.account.is_none() {
        return Err(no_account(asked));
    }
    if theirs.is_asked_by(requester) {
        return Err(InvalidRequest.because(format_args!("{asked} has been asked already")));
    }
    if theirs.asked_by.len() >= MAX_REQUESTS_WAITING {
        return Err(limit_reached(asked, MAX_REQUESTS_WAITING, "requests to answer"));
    }
    theirs.asked_by.push(requester.clone());
    Ok(format!("asked {asked} for a link"))
}

/// Drops the request that the caller answers, and gives the caller's subject.
fn answer<'a>(
    directory: &mut Directory,
    requester: &Subject,
    caller: &'a Caller,
) -> Result<&'a Subject, ApiError> {
    let asked = primary_subject(caller)?;
    if !drop_request(directory, requester, asked) {
        return Err(NotFound.because(format_args!("{requester} has not asked {asked} for a link")));
    }
    Ok(asked)
}

pub fn confirm(
    directory: &mut Directory,
    requester: &Subject,
    given: &Circumstances<'_>,
) -> Result<String, ApiError> {
    let asked = answer(directory, requester, given.caller)?;
    check_ends(directory, asked, requester, given)?;
    join(directory, asked, requester)?;
    Ok(format!("confirmed the link of {asked} with {requester}"))
}

pub fn deny(
    directory: &mut Directory,
    requester: &Subject,
    caller: &Caller,
) -> Result<String, ApiError> {
    answer(directory, requester, caller)?;
    Ok(format!("denied {requester} a link"))
}
