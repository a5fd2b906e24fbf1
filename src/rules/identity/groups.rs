//! A group's members get the rights of its subject, and its rights holders choose the members.
//!
//! Whoever creates a group thus takes its subject for themselves. So that subject must be one that
//! nobody else has or will have, unless an admin creates the group.

use super::accounts::already_registered;
use super::directory::{Circumstances, Directory, SubjectUsage, missing_from, without_repeats};
use super::limits::{
    MAX_GROUPS, MAX_GROUPS_CREATED, MAX_MEMBERSHIPS, check_group, check_subject, limit_reached,
};
use crate::model::caller::Caller;
use crate::types::ErrorKind::{IdentifierNotUnique, InvalidRequest, NotFound};
use crate::types::{ApiError, Group, Subject};

/// Whether other software reads the name as we do. Java trims it, and XML cannot carry every character.
fn is_plain_name(name: &str) -> bool {
    let is_odd = |c: char| c.is_control() || ('\u{fffd}'..='\u{ffff}').contains(&c);
    !name.is_empty() && name.trim() == name && !name.contains(is_odd)
}

/// The subject under which the caller may create the group that it calls `wanted`.
///
/// This goes by a host's configuration, so it runs before the change is proposed. The subject gets its
/// canonical spelling, since Java could read an odd one as a name outside the namespace.
pub fn subject_for_new_group(
    wanted: &Subject,
    caller: &Caller,
    namespace: &Subject,
    admins: &[Subject],
) -> Result<Subject, ApiError> {
    if caller.is_admin {
        return Ok(wanted.clone());
    }
    let Some(name) = wanted.common_name_under(namespace) else {
        let rule = format_args!(
            "may create only groups whose subject is CN=NAME,{namespace}, with any comma or plus sign in NAME escaped"
        );
        return Err(caller.refusal(rule));
    };
    if !is_plain_name(&name) {
        let flaw = "subject: the name is empty, has a space at an end, or has a control character";
        return Err(InvalidRequest.because(flaw));
    }
    if name.to_ascii_lowercase().starts_with("urn:node:") {
        return Err(caller.refusal("may not name a group like a node"));
    }
    if admins.iter().any(|admin| admin.canonical().eq_ignore_ascii_case(&wanted.canonical())) {
        return Err(in_use(wanted));
    }
    Ok(wanted.to_canonical())
}

fn in_use(subject: &Subject) -> ApiError {
    IdentifierNotUnique.because(format_args!(
        "{subject} is already named by an object, an account or a group, perhaps in other capitals; choose another name, or ask an admin to create the group"
    ))
}

/// Refuses a subject that the caller would gain somebody's rights by.
fn check_free(
    directory: &mut Directory,
    subject: &Subject,
    given: &Circumstances<'_>,
) -> Result<(), ApiError> {
    let entry = directory.entry(subject);
    if entry.is_registered() {
        return Err(already_registered(subject));
    }
    // Groups are neither linked nor nested, so not even an admin can give one a person's subject.
    let is_a_person = !entry.links.is_empty() || entry.requests_made > 0 || entry.memberships > 0;
    if is_a_person || given.nodes.contains(subject) {
        let flaw = format_args!(
            "{subject} is in use: as a node's subject, in a link, or as a group's member"
        );
        return Err(IdentifierNotUnique.because(flaw));
    }
    match given.usage {
        _ if given.caller.is_admin => Ok(()),
        SubjectUsage::Unused if entry.is_blank() => Ok(()),
        SubjectUsage::Unused | SubjectUsage::Used => Err(in_use(subject)),
        SubjectUsage::NotKnownYet => Err(ApiError::unavailable(
            "after its upgrade, the Coordinating Node is still finding out which subjects are in use",
        )),
    }
}

/// Makes `group` the directory's group, and brings the entries of those who join or leave up to date.
pub(super) fn put(directory: &mut Directory, group: Group) -> Result<(), ApiError> {
    check_group(&group)?;
    let (old_members, old_holders) = match directory.group.take() {
        Some(old) => (old.members, old.rights_holders),
        None if directory.groups >= MAX_GROUPS => {
            return Err(limit_reached("this Coordinating Node", MAX_GROUPS, "groups"));
        }
        None => {
            directory.groups += 1;
            Default::default()
        }
    };
    for member in missing_from(&group.members, &old_members) {
        directory.entry(&member).memberships += 1;
    }
    for member in missing_from(&old_members, &group.members) {
        let memberships = &mut directory.entry(&member).memberships;
        *memberships = memberships.saturating_sub(1);
    }
    for holder in missing_from(&group.rights_holders, &old_holders) {
        directory.entry(&holder).groups_held += 1;
    }
    for holder in missing_from(&old_holders, &group.rights_holders) {
        let groups_held = &mut directory.entry(&holder).groups_held;
        *groups_held = groups_held.saturating_sub(1);
    }
    let entry = directory.entry(&group.subject);
    entry.is_group = true;
    entry.subject = group.subject.clone();
    directory.group = Some(group);
    Ok(())
}

/// Stores a group that a caller has sent. MetacatUI leaves its user out of both lists, and relies on
/// `holder` being added to them.
fn put_submitted(
    directory: &mut Directory,
    mut group: Group,
    holder: Option<&Subject>,
) -> Result<(), ApiError> {
    group.members.extend(holder.cloned());
    group.rights_holders.extend(holder.cloned());
    group.members = without_repeats(&group.members);
    group.rights_holders = without_repeats(&group.rights_holders);
    if group.name.is_none() {
        return Err(InvalidRequest.because("a group needs a groupName"));
    }
    if group.rights_holders.is_empty() {
        return Err(InvalidRequest.because("a group needs a rightsHolder"));
    }
    for member in &group.members {
        if member.same_as(&group.subject) || directory.entry(member).is_group {
            let flaw = format_args!("hasMember: {member} is a group, and groups do not nest");
            return Err(InvalidRequest.because(flaw));
        }
    }
    let old_members = directory.group.as_ref().map_or(&[][..], |old| &old.members);
    for member in missing_from(&group.members, old_members) {
        if directory.entry(&member).memberships >= MAX_MEMBERSHIPS {
            return Err(limit_reached(member, MAX_MEMBERSHIPS, "groups"));
        }
    }
    put(directory, group)
}

pub(super) fn create(
    directory: &mut Directory,
    group: &Group,
    given: &Circumstances<'_>,
) -> Result<String, ApiError> {
    let caller = given.caller;
    let creator = caller.subject.as_ref().ok_or_else(|| caller.refusal("may not create groups"))?;
    check_subject("subject", &group.subject)?;
    check_free(directory, &group.subject, given)?;
    let created = &mut directory.entry(creator).groups_created;
    if *created >= MAX_GROUPS_CREATED && !caller.is_admin {
        return Err(limit_reached(creator, MAX_GROUPS_CREATED, "groups of its own making"));
    }
    *created += 1;
    // An admin makes groups for others, and must be able to make more than one subject can be in.
    let is_in_too_many = directory.entry(creator).memberships >= MAX_MEMBERSHIPS;
    let holder = if caller.is_admin && is_in_too_many { None } else { Some(creator) };
    put_submitted(directory, group.clone(), holder)?;
    Ok(format!("created the group {}", group.subject))
}

/// Replaces the whole group. An admin may do that for a group that is not its own, and does not join it.
pub(super) fn update(
    directory: &mut Directory,
    group: &Group,
    caller: &Caller,
) -> Result<String, ApiError> {
    let Some(old) = directory.group.clone() else {
        return Err(NotFound.because(format_args!("no group has the subject {}", group.subject)));
    };
    let is_holder = old.rights_holders.iter().any(|holder| caller.is(holder));
    if !is_holder && !caller.is_admin {
        return Err(caller.refusal(format_args!("is no rights holder of {}", old.subject)));
    }
    let holder = if is_holder { caller.subject.as_ref() } else { None };
    put_submitted(directory, Group { subject: old.subject.clone(), ..group.clone() }, holder)?;

    let members = directory.group.as_ref().map_or(&[][..], |new| &new.members);
    let joined = missing_from(members, &old.members).len();
    let left = missing_from(&old.members, members).len();
    Ok(format!("updated the group {}: {joined} joined and {left} left", old.subject))
}
