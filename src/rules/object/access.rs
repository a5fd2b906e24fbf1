//! This module decides who may do what to an object.
//!
//! Besides DataONE's access rules, a node that holds or is making a copy may read the object's record.
//! A node cannot earn that right merely by listing the pid, or any node could read any private record.

use crate::model::caller::Caller;
use crate::model::record::{ObjectCopy, Record};
use crate::model::registry::Registry;
use crate::model::reports::objects::Need;
use crate::rules::federation::Federation;
use crate::rules::replication::need::is_blocked;
use crate::types::{ApiError, ErrorKind, NodeId, Permission, Subject, SystemMetadata};

impl Caller {
    /// Whether the caller has the permission: as an admin, by a rule, as the rights holder or as
    /// the authority.
    pub fn may(&self, wanted: Permission, record: &Record, registry: &Registry) -> bool {
        let meta = &record.meta;
        let authority = || meta.authority.as_ref().and_then(|id| registry.approved(id));
        self.is_admin
            || meta.access.grants().any(|(who, granted)| granted >= wanted && self.is(who))
            || self.is(&meta.rights_holder)
            || authority().is_some_and(|member| self.is_node(member))
    }

    pub fn may_see_record(&self, record: &Record, federation: &Federation) -> bool {
        self.may(Permission::Read, record, &federation.registry)
            || self.needs_record(record, federation)
    }

    /// A node needs the record in order to make its copy, and to keep that copy's access rules current.
    /// Listing the pid earns it nothing.
    pub fn needs_record(&self, record: &Record, federation: &Federation) -> bool {
        let has_reason = |copy: &&ObjectCopy| {
            let holds_it = copy.is_on_node() && has_standing(copy, record);
            holds_it || is_awaited(copy, record, federation)
        };
        let mut nodes =
            record.copies.iter().filter(has_reason).filter_map(|it| federation.member(&it.node));
        nodes.any(|member| self.is_node(member))
    }

    pub fn require(
        &self,
        wanted: Permission,
        record: &Record,
        registry: &Registry,
    ) -> Result<(), ApiError> {
        if self.may(wanted, record, registry) {
            return Ok(());
        }
        // The caller may have named a series, and has no right to learn which version is its head.
        Err(self.refusal(format_args!("lacks {wanted} permission on this object")))
    }

    pub fn require_admin(&self) -> Result<(), ApiError> {
        if self.is_admin {
            Ok(())
        } else {
            Err(self.refusal("is not a Coordinating Node or an admin"))
        }
    }

    pub fn require_node(&self, registry: &Registry) -> Result<(), ApiError> {
        if self.is_admin || registry.all_approved().any(|member| self.is_node(member)) {
            return Ok(());
        }
        Err(self.refusal("is no approved Member Node"))
    }

    pub fn require_holder(&self, record: &Record, registry: &Registry) -> Result<(), ApiError> {
        let holders = record.copies.iter().filter(|copy| copy.is_on_node()).map(|copy| &copy.node);
        let mut holders =
            holders.chain(&record.meta.authority).filter_map(|node| registry.approved(node));
        if self.is_admin || holders.any(|member| self.is_node(member)) {
            return Ok(());
        }
        Err(self.refusal("holds no copy of the object"))
    }

    /// The node that `synchronize` fetches from: the authority, or for an unknown pid the caller.
    pub fn node_to_synchronize(
        &self,
        known: Option<&Record>,
        registry: &Registry,
    ) -> Result<NodeId, ApiError> {
        let mut own_nodes =
            registry.all_approved().filter(|it| self.is_node(it)).map(|it| &it.node.id);
        if let Some(record) = known
            && let Some(authority) = &record.meta.authority
        {
            if self.is_admin || own_nodes.any(|id| id == authority) {
                return Ok(authority.clone());
            }
            let pid = &record.meta.pid;
            return Err(self.refusal(format_args!("is not the authoritative node of {pid}")));
        }
        match own_nodes.next() {
            Some(node) => Ok(node.clone()),
            None => Err(self.refusal("is no Member Node, and the pid is unknown")),
        }
    }

    pub fn refusal(&self, reason: impl std::fmt::Display) -> ApiError {
        ErrorKind::NotAuthorized.because(format_args!("{} {reason}", self.name()))
    }
}

/// The name that [`readers_of`] gives for an object which everyone may read.
pub const PUBLIC_READER: &str = "subject public";

/// The names of all who may read the object, for matching against [`Caller::reader_names`].
pub fn readers_of(meta: &SystemMetadata) -> impl Iterator<Item = String> {
    let subjects = meta.access.grants().map(|(who, _)| who).chain([&meta.rights_holder]);
    subjects
        .map(|it| format!("subject {}", it.canonical()))
        .chain(meta.authority.iter().map(|id| format!("node {id}")))
}

/// Whether the node has done more to get its copy than list it.
fn has_standing(copy: &ObjectCopy, record: &Record) -> bool {
    // Anyone who has seen the record can repeat its checksum, so a blocked node needs more.
    if is_blocked(&copy.node, record) {
        copy.downloaded.is_some() || (copy.ever_asked && copy.verified.is_some())
    } else {
        copy.ever_asked || copy.verified.is_some()
    }
}

/// Whether a blocked node that seems to hold a private object gets its record only after a download.
pub fn must_show_its_bytes(copy: &ObjectCopy, record: &Record) -> bool {
    copy.is_good()
        && !record.meta.is_public()
        && !record.is_authority(&copy.node)
        && is_blocked(&copy.node, record)
        && !has_standing(copy, record)
}

/// For how many request timeouts after its deadline a node may still fetch a copy. GMN tries a copy in
/// this many runs of its queue, which goes on far beyond the deadline.
const TIMEOUTS_TO_ARRIVE_LATE: u32 = 24;

/// Whether we asked the node for a copy and have not heard from it, and that copy is still allowed.
fn is_awaited(copy: &ObjectCopy, record: &Record, federation: &Federation) -> bool {
    if !copy.awaited || is_blocked(&copy.node, record) {
        return false;
    }
    // A request that has expired has no deadline any more. Its last check is what found it overdue.
    let due = copy.deadline().or(copy.attempted).unwrap_or(copy.added);
    let grace =
        federation.settings.replication.request_timeout.0.saturating_mul(TIMEOUTS_TO_ARRIVE_LATE);
    let is_wanted = Need::of(record, federation).wanted > 0;
    is_wanted && federation.now < due + grace
}

/// Whether a source may serve the object to this subject.
pub fn may_fetch_replica(subject: &Subject, record: &Record, federation: &Federation) -> bool {
    let awaited = record.copies.iter().filter(|copy| is_awaited(copy, record, federation));
    awaited
        .filter_map(|copy| federation.member(&copy.node))
        .any(|member| member.has_subject(subject))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::{Story, node_caller};
    use crate::types::{AccessPolicy, AccessRule, Group, Person, SubjectInfo};

    fn subject(text: &str) -> Subject {
        text.parse().unwrap()
    }

    fn person(name: &str) -> Caller {
        Caller::authenticated(subject(name), &SubjectInfo::default(), &[subject("CN=admin")])
    }

    #[test]
    fn rights_follow_the_rules_and_the_roles() {
        let mut story = Story::new("ABC", |meta| {
            let rule = AccessRule {
                subjects: vec![subject("cn=w")],
                permissions: vec![Permission::Write],
            };
            meta.access = AccessPolicy([rule].into());
            meta.submitter = Some(subject("CN=submitter"));
        });
        story.plan();
        let highest = |caller: &Caller| {
            let granted =
                |it: &&Permission| caller.may(**it, &story.record, &story.federation.registry);
            Permission::ALL.iter().rfind(granted).copied()
        };
        for all_rights in [person("CN=owner"), person("CN=admin"), node_caller("A")] {
            assert_eq!(highest(&all_rights), Some(Permission::Change));
        }
        assert_eq!(highest(&person("CN=w")), Some(Permission::Write));
        for no_rights in [Caller::anonymous(), person("CN=submitter"), node_caller("B")] {
            assert_eq!(highest(&no_rights), None);
        }
        assert!(!node_caller("B").may_see_record(&story.record, &story.federation));
        story.ask("B", crate::model::change::ReplicateAnswer::Accepted);
        assert!(node_caller("B").may_see_record(&story.record, &story.federation));
        assert!(!person("CN=submitter").may_see_record(&story.record, &story.federation));
    }

    #[test]
    fn equivalent_identities_and_their_groups_count_and_strangers_do_not() {
        let linked = |from: &str, to: &str, verified| Person {
            equivalents: vec![subject(to)],
            verified,
            ..Person::known_only_as(subject(from))
        };
        let group = |name: &str, member: &str| Group {
            subject: subject(name),
            name: None,
            members: vec![subject(member)],
            rights_holders: vec![subject("CN=a")],
        };
        let info = SubjectInfo {
            people: vec![
                linked("CN=b", "CN=c", true),
                linked("CN=a", "CN=b", false),
                linked("CN=x", "CN=y", false),
            ],
            groups: vec![group("CN=ours", "CN=c"), group("CN=theirs", "CN=x")],
        };
        let caller = Caller::authenticated(subject("CN=a"), &info, &[]);
        let known = ["CN=c", "CN=ours", "verifiedUser", "CN=x", "CN=theirs"]
            .map(|it| caller.is(&subject(it)));
        assert_eq!(known, [true, true, true, false, false]);
    }
}
