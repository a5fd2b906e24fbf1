//! This module merges the authoritative node's system metadata ("theirs") into our record ("ours").
//!
//! Letting the later record win would be simpler. But some fields may never change, and for a v1 node
//! it is we who own the access rules. So the merge goes field by field, by the node's [`Regime`], and
//! a record can be taken in part and refused in part.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::narrowing::narrowed;
use crate::model::fetch::Objection;
use crate::model::problem::Cause;
use crate::model::record::{ObjectCopy, Record};
use crate::model::registry::Member;
use crate::rules::time::dates::lies_ahead;
use crate::types::{
    AccessPolicy, ApiVersion, NodeId, Permission, Pid, ReplicationPolicy, ServiceName, Subject,
    SystemMetadata, Timestamp, word_enum,
};

word_enum!(
    /// The fields of system metadata that are compared, with their names in DataONE's schema.
    Field {
        Format = "formatId",
        Size = "size",
        Checksum = "checksum",
        Submitter = "submitter",
        RightsHolder = "rightsHolder",
        Access = "accessPolicy",
        Replication = "replicationPolicy",
        Obsoletes = "obsoletes",
        ObsoletedBy = "obsoletedBy",
        Archived = "archived",
        Uploaded = "dateUploaded",
        Origin = "originMemberNode",
        Authority = "authoritativeMemberNode",
        Series = "seriesId",
        MediaType = "mediaType",
        FileName = "fileName",
    }
);

/// The names of the fields, for a message.
pub fn listed(fields: &[Field]) -> String {
    fields.iter().map(|field| field.as_str()).collect::<Vec<_>>().join(", ")
}

/// Who owns an object's rights holder, access policy and replication policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Regime {
    /// A v2 node owns them.
    V2,
    /// We own them, and the v1 node follows our notices.
    V1,
    /// A v1 node that takes no writes follows no notice, so the later change wins.
    V1ReadOnly,
}

impl Regime {
    pub fn of(authority: &Member) -> Self {
        match (authority.version(), authority.node.version_of(ServiceName::Storage)) {
            (ApiVersion::V2, _) => Self::V2,
            (ApiVersion::V1, Some(_)) => Self::V1,
            (ApiVersion::V1, None) => Self::V1ReadOnly,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Merged {
    /// The system metadata to store: ours as it is, if theirs brings nothing that we may take.
    pub meta: SystemMetadata,
    /// What was refused of theirs.
    pub objection: Option<Objection>,
}

impl Merged {
    fn taking(meta: SystemMetadata) -> Self {
        Self { meta, objection: None }
    }

    /// Keeps our record, but takes from theirs what restricts access, if the node has a say in that.
    fn refusing(
        ours: SystemMetadata,
        theirs: &SystemMetadata,
        regime: Regime,
        order: Ordering,
        objection: Objection,
    ) -> Self {
        let may_restrict = match regime {
            Regime::V2 => true,
            Regime::V1 => false,
            Regime::V1ReadOnly => order.is_ge(),
        };
        let meta = if may_restrict {
            narrowed(&ours, &theirs.access, &theirs.rights_holder)
        } else {
            ours
        };
        Self { meta, objection: Some(objection) }
    }
}

/// Merges their record into ours. Whatever else is refused, `serialVersion` becomes the higher of the
/// two. `gone` are the objects that our record links to, and that never existed or were deleted.
pub fn merge(
    record: &Record,
    theirs: &SystemMetadata,
    regime: Regime,
    gone: &[Pid],
    now: Timestamp,
) -> Merged {
    let ours = &record.meta;
    let serial_version = ours.serial_version.max(theirs.serial_version);
    let unchanged = SystemMetadata { serial_version, ..ours.clone() };
    let mut merged = SystemMetadata { serial_version, ..completed_from(theirs, ours, regime) };
    let order = order_of(theirs, record, now);
    let differing = differences(ours, &merged);
    let forbidden = forbidden_changes(ours, &merged, gone);

    // A record of other bytes is refused as a whole.
    if forbidden.contains(&Field::Size) || forbidden.contains(&Field::Checksum) {
        return Merged::refusing(unchanged, theirs, regime, order, forbid(&forbidden));
    }
    if regime == Regime::V1 {
        return merge_v1(unchanged, merged, order, gone, now);
    }
    if differing.is_empty() {
        let modified = if order.is_lt() { ours.modified } else { merged.modified };
        return Merged::taking(SystemMetadata { modified, ..unchanged });
    }
    if order.is_lt() {
        let date = ours.modified.unwrap_or(record.ordered_at);
        let fields = listed(&differing);
        let detail =
            format!("the node's record is older than ours of {date} and differs in {fields}");
        let objection = Objection::new(Cause::OlderRecord, detail);
        return Merged::refusing(unchanged, theirs, regime, order, objection);
    }

    // Their record is not older, so we take each change that is allowed and object to the rest.
    let objection = (!forbidden.is_empty()).then(|| forbid(&forbidden));
    if differing == forbidden {
        return Merged { meta: unchanged, objection };
    }
    for field in forbidden {
        restore(field, &mut merged, ours);
    }
    merged.modified = theirs.modified.or(Some(now));
    Merged { meta: merged, objection }
}

/// Whether their record is older than ours (`Less`) or later. Either side's clock may have been wrong.
fn order_of(theirs: &SystemMetadata, record: &Record, now: Timestamp) -> Ordering {
    let last_ingested = record.original().and_then(|copy| copy.listed);
    let has_our_date = theirs.modified == record.meta.modified;

    // If our record orders after the present, our clock is or was wrong. The node's own dates then
    // tell whether it has changed the record since we last ingested it.
    if lies_ahead(record.ordered_at, now) {
        return match theirs.modified.cmp(&last_ingested.or(record.meta.modified)) {
            // The node has changed nothing since, but we have.
            Ordering::Equal if !has_our_date => Ordering::Less,
            order => order,
        };
    }

    // A date in the future orders as the time when we first saw it. If we ingested this one before and
    // have changed the record since, that time was before our change.
    let their_time = match theirs.modified {
        Some(date) if date > now && !has_our_date && last_ingested == Some(date) => Timestamp::MIN,
        Some(date) => date.min(now),
        None => now,
    };
    their_time.cmp(&record.ordered_at)
}

/// Puts our value back into one of the fields that an update may be refused for.
fn restore(field: Field, merged: &mut SystemMetadata, ours: &SystemMetadata) {
    match field {
        Field::Submitter => merged.submitter.clone_from(&ours.submitter),
        Field::Uploaded => merged.uploaded = ours.uploaded,
        Field::Origin => merged.origin.clone_from(&ours.origin),
        Field::Authority => merged.authority.clone_from(&ours.authority),
        Field::Obsoletes => merged.obsoletes.clone_from(&ours.obsoletes),
        Field::ObsoletedBy => merged.obsoleted_by.clone_from(&ours.obsoleted_by),
        Field::Series => merged.series.clone_from(&ours.series),
        Field::Archived => merged.archived = ours.archived,
        // Another size or checksum refuses the whole record. The remaining fields may always change.
        _ => {}
    }
}

/// A v1 node can only tell us that an object was obsoleted or archived.
fn merge_v1(
    ours: SystemMetadata,
    theirs: SystemMetadata,
    order: Ordering,
    gone: &[Pid],
    now: Timestamp,
) -> Merged {
    let theirs_is_later = order.is_gt();
    let obsoleted_by = match &ours.obsoleted_by {
        None => theirs.obsoleted_by.clone(),
        // A link to an object that is gone may be replaced by a later record.
        Some(next) if theirs_is_later && gone.contains(next) => theirs.obsoleted_by.clone(),
        Some(next) => Some(next.clone()),
    };
    let archived = ours.archived || theirs.archived;
    if obsoleted_by != ours.obsoleted_by || archived != ours.archived {
        return Merged::taking(SystemMetadata {
            obsoleted_by,
            archived,
            modified: Some(now),
            ..ours
        });
    }
    let differing = differences(&ours, &theirs);
    let objection = (theirs_is_later && !differing.is_empty()).then(|| {
        let fields = listed(&differing);
        let detail =
            format!("a v1 node may not change {fields}; use the Coordinating Node's methods");
        Objection::new(Cause::ForbiddenChange, detail)
    });
    Merged { meta: ours, objection }
}

fn forbid(fields: &[Field]) -> Objection {
    Objection::new(Cause::ForbiddenChange, format_args!("{} may not change", listed(fields)))
}

/// Their record, with our values standing in for what they leave out or, in v1, cannot express.
pub fn completed_from(
    theirs: &SystemMetadata,
    ours: &SystemMetadata,
    regime: Regime,
) -> SystemMetadata {
    let mut whole = SystemMetadata { replicas: Vec::new(), ..theirs.clone() };
    whole.submitter = whole.submitter.or_else(|| ours.submitter.clone());
    whole.uploaded = whole.uploaded.or(ours.uploaded);
    whole.modified = whole.modified.or(ours.modified);
    whole.origin = whole.origin.or_else(|| ours.origin.clone());
    whole.authority = whole.authority.or_else(|| ours.authority.clone());
    if regime != Regime::V2 {
        whole.series.clone_from(&ours.series);
        whole.media_type.clone_from(&ours.media_type);
        whole.file_name.clone_from(&ours.file_name);
    }
    whole
}

/// The fields that differ in meaning. Another spelling of a subject, or another grouping of the same
/// access rules, is no difference.
pub fn differences(old: &SystemMetadata, new: &SystemMetadata) -> Vec<Field> {
    let submitter =
        |meta: &SystemMetadata| meta.submitter.as_ref().map(|it| it.canonical().into_owned());
    let fields = [
        (Field::Format, old.format == new.format),
        (Field::Size, old.size == new.size),
        (Field::Checksum, old.checksum == new.checksum),
        (Field::Submitter, old.submitter == new.submitter || submitter(old) == submitter(new)),
        (Field::RightsHolder, old.rights_holder.same_as(&new.rights_holder)),
        (Field::Access, old.access == new.access || rights(&old.access) == rights(&new.access)),
        (
            Field::Replication,
            old.replication.as_ref().map(terms) == new.replication.as_ref().map(terms),
        ),
        (Field::Obsoletes, old.obsoletes == new.obsoletes),
        (Field::ObsoletedBy, old.obsoleted_by == new.obsoleted_by),
        (Field::Archived, old.archived == new.archived),
        (Field::Uploaded, old.uploaded == new.uploaded),
        (Field::Origin, old.origin == new.origin),
        (Field::Authority, old.authority == new.authority),
        (Field::Series, old.series == new.series),
        (Field::MediaType, old.media_type == new.media_type),
        (Field::FileName, old.file_name == new.file_name),
    ];
    fields.into_iter().filter(|(_, is_same)| !is_same).map(|(field, _)| field).collect()
}

/// The differences that no update may bring. A link to one of the objects that are `gone` may change.
pub fn forbidden_changes(old: &SystemMetadata, new: &SystemMetadata, gone: &[Pid]) -> Vec<Field> {
    let is_binding = |link: &Option<Pid>| link.as_ref().is_some_and(|other| !gone.contains(other));
    let mut fields = differences(old, new);
    fields.retain(|field| match *field {
        Field::Size | Field::Checksum | Field::Submitter | Field::Uploaded => true,
        Field::Origin | Field::Authority => true,
        // The following four may be set once.
        Field::Obsoletes => is_binding(&old.obsoletes),
        Field::ObsoletedBy => is_binding(&old.obsoleted_by),
        Field::Series => old.series.is_some(),
        Field::Archived => old.archived,
        _ => false,
    });
    fields
}

/// The objects that `old` links to and `new` no longer does.
pub fn dropped_links<'a>(
    old: &'a SystemMetadata,
    new: &'a SystemMetadata,
) -> impl Iterator<Item = &'a Pid> {
    let links = [(&old.obsoletes, &new.obsoletes), (&old.obsoleted_by, &new.obsoleted_by)];
    links.into_iter().filter(|(old, new)| old != new).filter_map(|(old, _)| old.as_ref())
}

/// Whether a holder's own record shows what a notice of ours was to bring it.
pub fn has_followed(node: &NodeId, theirs: &SystemMetadata, ours: &Record) -> bool {
    let is_listed = |copy: &ObjectCopy| {
        theirs.replicas.iter().any(|it| it.node == copy.node && it.status == copy.status())
    };
    theirs.serial_version >= ours.meta.serial_version
        && ours.copies.iter().filter(|copy| copy.is_on_node()).all(is_listed)
        && (ours.is_authority(node) || rights(&theirs.access) == rights(&ours.meta.access))
}

/// Each subject's highest permission. Policies are compared in this form, because GMN regroups rules.
fn rights(policy: &AccessPolicy) -> BTreeMap<Cow<'_, str>, Permission> {
    let mut highest = BTreeMap::new();
    for (subject, permission) in policy.grants() {
        let held = highest.entry(Subject::canonical(subject)).or_insert(permission);
        *held = permission.max(*held);
    }
    highest
}

/// A policy in a form for comparing. The order of preferred nodes matters, and that of blocked ones
/// does not.
fn terms(policy: &ReplicationPolicy) -> (Option<bool>, Option<i32>, &[NodeId], BTreeSet<&NodeId>) {
    (policy.allowed, policy.number_replicas, &policy.preferred, policy.blocked.iter().collect())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::rules::fixtures::{Story, id, meta, start};
    use crate::types::{MediaType, arbitrary};

    const HOUR: Duration = Duration::from_secs(3600);

    fn merged(
        regime: Regime,
        edit: impl Fn(&mut SystemMetadata),
    ) -> Result<SystemMetadata, Objection> {
        let mut theirs = SystemMetadata { modified: Some(start() + HOUR), ..meta() };
        edit(&mut theirs);
        let merged = merge(&Record::new(meta(), start()), &theirs, regime, &[], start() + 2 * HOUR);
        merged.objection.map_or(Ok(merged.meta), Err)
    }

    #[test]
    fn a_change_of_format_media_type_or_file_name_alone_is_taken() {
        let csv = Some(MediaType { name: "text/csv".into(), properties: Vec::new() });
        assert_eq!(merged(Regime::V2, |it| it.media_type = csv.clone()).unwrap().media_type, csv);
        assert_eq!(
            merged(Regime::V2, |it| it.file_name = Some("a".into())).unwrap().file_name.unwrap(),
            "a"
        );
        let png = merged(Regime::V2, |it| it.format = "image/png".parse().unwrap()).unwrap();
        assert_eq!(png.format.as_str(), "image/png");
    }

    #[test]
    fn a_forbidden_change_is_refused_by_name() {
        let refusal = merged(Regime::V2, |it| (it.size, it.uploaded) = (1, Some(start() + HOUR)));
        assert_eq!(refusal.unwrap_err().detail, "size, dateUploaded may not change");
    }

    #[test]
    fn an_older_record_that_differs_is_shown() {
        let older = |it: &mut SystemMetadata| it.modified = Some(start() - HOUR);
        assert_eq!(merged(Regime::V2, older).unwrap(), meta());
        let refusal = merged(Regime::V2, |it| {
            older(it);
            it.access = AccessPolicy::default();
        });
        assert_eq!(refusal.unwrap_err().cause, Cause::OlderRecord);
    }

    #[test]
    fn a_date_in_the_future_does_not_shut_out_later_changes() {
        let ahead = SystemMetadata { modified: Some(start() + 9000 * HOUR), ..meta() };
        let next = SystemMetadata { modified: Some(start() + HOUR), archived: true, ..meta() };
        let result = merge(&Record::new(ahead, start()), &next, Regime::V2, &[], start() + HOUR);
        assert!(result.meta.archived);
    }

    #[test]
    fn a_v1_node_can_archive_but_not_change_our_policies() {
        let close = |it: &mut SystemMetadata| it.access = AccessPolicy::default();
        assert!(merged(Regime::V1, close).unwrap_err().detail.contains("accessPolicy"));
        assert!(!merged(Regime::V1ReadOnly, close).unwrap().is_public());
        let both = merged(Regime::V1, |it| {
            close(it);
            it.archived = true;
        });
        assert!(both.is_ok_and(|it| it.archived && it.is_public()));
    }

    #[test]
    fn a_version_alone_does_not_show_that_a_notice_was_followed() {
        let ours = Story::new("AB", |_| {}).record;
        let follows = |name, edit: fn(&mut SystemMetadata)| {
            let mut theirs = ours.clone().into_system_metadata();
            edit(&mut theirs);
            has_followed(&id(name), &theirs, &ours)
        };
        assert!(follows("B", |_| {}) && !follows("B", |it| it.serial_version -= 1));
        assert!(!follows("A", |it| (it.serial_version, it.replicas) = (99, Vec::new())));
        let close = |it: &mut SystemMetadata| it.access = AccessPolicy::default();
        assert!(follows("A", close) && !follows("B", close));
    }

    proptest! {
        #![proptest_config(arbitrary::seeded())]

        #[test]
        fn a_merge_keeps_what_is_fixed_and_settles_at_once(
            ours in arbitrary::system_metadata(),
            other in arbitrary::system_metadata(),
            taken in proptest::collection::vec(0..12, 0..4),
            regime in select(vec![Regime::V1, Regime::V1ReadOnly, Regime::V2]),
        ) {
            let record = Record::new(ours, start());
            let ours = &record.meta;
            let now = start() + HOUR;
            let mut theirs = SystemMetadata { serial_version: other.serial_version, ..ours.clone() };
            for field in taken {
                let other = other.clone();
                match field {
                    0 => theirs.size = other.size,
                    1 => theirs.checksum = other.checksum,
                    2 => theirs.access = other.access,
                    3 => theirs.replication = other.replication,
                    4 => theirs.obsoleted_by = other.obsoleted_by,
                    5 => theirs.archived = other.archived,
                    6 => theirs.series = other.series,
                    7 => theirs.authority = other.authority,
                    8 => theirs.rights_holder = other.rights_holder,
                    9 => theirs.replicas = other.replicas,
                    _ => theirs.modified = other.modified,
                }
            }
            let Merged { meta: merged, objection } = merge(&record, &theirs, regime, &[], now);
            prop_assert_eq!(forbidden_changes(ours, &merged, &[]), []);
            prop_assert_eq!((merged.size, &merged.checksum), (ours.size, &ours.checksum));
            prop_assert!(merged.serial_version >= ours.serial_version.max(theirs.serial_version));
            prop_assert!(merged.replicas.is_empty());
            prop_assert!(regime != Regime::V1 || merged.access == ours.access);
            let follows_access = rights(&merged.access) == rights(&theirs.access);
            prop_assert!(regime != Regime::V2 || objection.is_some() || follows_access);
            let is_open = |meta: &SystemMetadata| meta.access.grants().any(|(who, _)| who.is_public());
            prop_assert!(regime != Regime::V2 || theirs.is_public() || !is_open(&merged));
            prop_assert_eq!(merge(&Record::new(merged.clone(), now), &theirs, regime, &[], now).meta, merged);
        }
    }
}
