//! This module takes from a record that we cannot trust only what restricts access to the object.
//!
//! Refusing such a record whole would be simpler, but it would keep a document public that its owner
//! has made private. Taking its access rules as they are could publish a private document, if a node
//! that was restored from a backup remembers the document as public.

use crate::types::{AccessPolicy, AccessRule, Permission, Subject, SystemMetadata};

/// The highest permission that a record gives a subject: by name, as one of the public, or as anyone
/// who is signed in.
fn permission_of(subject: &Subject, access: &AccessPolicy, holder: &Subject) -> Option<Permission> {
    let includes = |granted: &Subject| {
        granted.same_as(subject)
            || granted.is_public()
            || (*granted == Subject::authenticated_user() && !subject.is_public())
    };
    let grants = access.grants().chain([(holder, Permission::Change)]);
    grants.filter(|(granted, _)| includes(granted)).map(|(_, permission)| permission).max()
}

/// Whether their access rules give anyone a permission that our record does not.
pub fn is_more_open(theirs: &SystemMetadata, ours: &SystemMetadata) -> bool {
    theirs.access.grants().any(|(subject, permission)| {
        permission_of(subject, &ours.access, &ours.rights_holder) < Some(permission)
    })
}

/// Our record, with access rules that give nobody more rights than both our record and theirs give.
pub fn narrowed(
    ours: &SystemMetadata,
    their_access: &AccessPolicy,
    their_holder: &Subject,
) -> SystemMetadata {
    let by_ours = |subject: &Subject| permission_of(subject, &ours.access, &ours.rights_holder);
    let by_theirs = |subject: &Subject| permission_of(subject, their_access, their_holder);
    let mut narrowed = ours.clone();
    // Taking their rights holder would give it new rights, unless ours is a symbolic subject such as
    // `public`, and theirs has every right here already.
    if ours.rights_holder.is_symbolic() && by_ours(their_holder) == Some(Permission::Change) {
        narrowed.rights_holder = their_holder.clone();
    }
    // Our rules stay as they are written if theirs take nothing away.
    if ours.access.grants().all(|(subject, permission)| by_theirs(subject) >= Some(permission)) {
        return narrowed;
    }
    let mut rules: Vec<AccessRule> = Vec::new();
    for (subject, _) in ours.access.grants().chain(their_access.grants()) {
        let is_named = rules.iter().any(|rule| rule.subjects[0].same_as(subject));
        if let Some(permission) = by_ours(subject).min(by_theirs(subject))
            && !is_named
        {
            rules.push(AccessRule {
                subjects: vec![subject.clone()],
                permissions: vec![permission],
            });
        }
    }
    narrowed.access = AccessPolicy(rules.into());
    narrowed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::meta;
    use crate::types::Permission::{Change, Read, Write};

    fn policy(grants: &[(&str, Permission)]) -> AccessPolicy {
        let rule = |(subject, permission): &(&str, Permission)| AccessRule {
            subjects: vec![subject.parse().unwrap()],
            permissions: vec![*permission],
        };
        AccessPolicy(grants.iter().map(rule).collect())
    }

    #[test]
    fn nobody_gains_a_right_and_nobody_keeps_one_that_was_taken_away() {
        let cases: [[&[(&str, Permission)]; 3]; 6] = [
            [&[("public", Read)], &[], &[]],
            [&[], &[("public", Read)], &[]],
            [&[("public", Read)], &[("CN=a", Write)], &[("CN=a", Read)]],
            [&[("public", Read)], &[("authenticatedUser", Read)], &[("authenticatedUser", Read)]],
            [
                &[("CN=a", Change), ("CN=b", Read)],
                &[("CN=a", Write), ("CN=c", Read)],
                &[("CN=a", Write)],
            ],
            [&[("CN=a", Read)], &[("public", Read)], &[("CN=a", Read)]],
        ];
        for [ours, theirs, expected] in cases {
            let ours = SystemMetadata { access: policy(ours), ..meta() };
            let narrowed = narrowed(&ours, &policy(theirs), &ours.rights_holder);
            assert_eq!(narrowed, SystemMetadata { access: policy(expected), ..ours });
        }
    }

    #[test]
    fn the_rights_holder_changes_only_if_it_was_everybody() {
        let other: Subject = "CN=other".parse().unwrap();
        assert_eq!(narrowed(&meta(), &policy(&[]), &other).rights_holder, meta().rights_holder);
        let open = SystemMetadata { rights_holder: Subject::public(), ..meta() };
        assert!(!narrowed(&open, &policy(&[]), &other).is_public());
    }
}
