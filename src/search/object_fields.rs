//! The values that the search index holds about one object, field by field.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Display;

use super::fields::{Field, ResolveAddresses, Value};
use crate::model::record::{ObjectCopy, Record};
use crate::types::{FormatType, Permission, Replica, SystemMetadata};

const PERMISSION_FIELDS: [(Permission, Field); 3] = [
    (Permission::Read, Field::ReadPermission),
    (Permission::Write, Field::WritePermission),
    (Permission::Change, Field::ChangePermission),
];

/// A field without values has no entry.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ObjectFields(BTreeMap<Field, Vec<Value>>);

impl ObjectFields {
    pub fn iter(&self) -> impl Iterator<Item = (Field, &[Value])> {
        self.0.iter().map(|(field, values)| (*field, values.as_slice()))
    }

    pub fn values(&self, field: Field) -> &[Value] {
        self.0.get(&field).map_or(&[], Vec::as_slice)
    }

    pub fn texts(&self, field: Field) -> impl Iterator<Item = &str> {
        self.values(field).iter().filter_map(|value| match value {
            Value::Text(text) => Some(text.as_str()),
            _ => None,
        })
    }

    pub fn has(&self, field: Field) -> bool {
        self.0.contains_key(&field)
    }

    /// Replaces the values of a field.
    pub fn set(&mut self, field: Field, values: Vec<Value>) {
        if values.is_empty() {
            self.0.remove(&field);
        } else {
            self.0.insert(field, values);
        }
    }

    pub fn truncate(&mut self, field: Field, max_values: usize) {
        if let Some(values) = self.0.get_mut(&field) {
            values.truncate(max_values);
        }
    }

    /// Replaces every field that `other` has.
    pub fn overwrite_with(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// Adds a value. A field that is not a list keeps its first value and ignores the rest.
    pub fn add(&mut self, field: Field, value: Value) {
        let values = self.0.entry(field).or_default();
        if field.is_list() || values.is_empty() {
            values.push(value);
        }
    }

    /// Adds texts. One that the field has already is left out, unless the field keeps repeats.
    pub fn add_texts(&mut self, field: Field, texts: impl IntoIterator<Item: Display>) {
        let drops_repeats = field.is_list() && !field.declaration().keeps_repeats;
        let mut seen: HashSet<String> = self.texts(field).map(str::to_owned).collect();
        for text in texts {
            let text = text.to_string();
            if !drops_repeats || seen.insert(text.clone()) {
                self.add(field, Value::Text(text));
            }
        }
    }

    /// The fields that follow from the record alone, without reading a document.
    pub fn of_record(record: &Record) -> Self {
        let meta = &record.meta;
        let mut fields = Self::default();
        fields.add_texts(Field::Id, [&meta.pid]);
        fields.add_texts(Field::SeriesId, &meta.series);
        fields.add_texts(Field::FormatId, [&meta.format]);
        fields.add_texts(Field::FormatType, [record.format_type.unwrap_or(FormatType::Data)]);
        fields.add(Field::Size, Value::Long(meta.size));
        fields.add_texts(Field::Checksum, [meta.checksum.hex()]);
        fields.add_texts(Field::ChecksumAlgorithm, [&meta.checksum.algorithm]);
        fields.add_texts(Field::FileName, &meta.file_name);
        if let Some(media_type) = &meta.media_type {
            fields.add_texts(Field::MediaType, [&media_type.name]);
            let properties = media_type.properties.iter();
            let properties = properties.map(|(name, value)| format!("{name} {value}"));
            fields.add_texts(Field::MediaTypeProperty, properties);
        }
        fields.add(Field::Archived, Value::Flag(meta.archived));
        fields.add_texts(Field::Datasource, &meta.origin);
        fields.add_texts(Field::AuthoritativeMn, &meta.authority);
        fields.add_texts(Field::Obsoletes, &meta.obsoletes);
        fields.add_texts(Field::ObsoletedBy, &meta.obsoleted_by);
        fields.set(Field::DateUploaded, Vec::from_iter(meta.uploaded.map(Value::Date)));
        fields.set(Field::DateModified, Vec::from_iter(meta.modified.map(Value::Date)));
        // A document that describes a service overwrites this.
        fields.add(Field::IsService, Value::Flag(false));
        fields.add_access(meta);
        fields.add_replication_policy(meta);
        fields.set_good_copies(record);
        fields
    }

    fn add_access(&mut self, meta: &SystemMetadata) {
        self.add_texts(Field::Submitter, &meta.submitter);
        self.add_texts(Field::RightsHolder, [&meta.rights_holder]);
        self.add(Field::IsPublic, Value::Flag(meta.is_public()));
        for (permission, field) in PERMISSION_FIELDS {
            let rules = meta.access.0.iter().filter(|rule| rule.permissions.contains(&permission));
            self.add_texts(field, rules.flat_map(|rule| &rule.subjects));
        }
    }

    fn add_replication_policy(&mut self, meta: &SystemMetadata) {
        let Some(policy) = &meta.replication else { return };
        self.set(Field::ReplicationAllowed, Vec::from_iter(policy.allowed.map(Value::Flag)));
        if let Some(number) = policy.number_replicas {
            self.add(Field::NumberReplicas, Value::Int(number.into()));
        }
        self.add_texts(Field::PreferredReplicationMn, &policy.preferred);
        self.add_texts(Field::BlockedReplicationMn, &policy.blocked);
    }

    pub fn set_good_copies(&mut self, record: &Record) {
        let good = record.copies.iter().filter(|copy| copy.is_good());
        self.set_replicas(&Vec::from_iter(good.map(ObjectCopy::to_replica)));
    }

    /// Fills the three lists that have one value for each replica, in step with each other.
    pub fn set_replicas(&mut self, replicas: &[Replica]) {
        let each = |value_of: fn(&Replica) -> Value| replicas.iter().map(value_of).collect();
        self.set(Field::ReplicaMn, each(|replica| Value::Text(replica.node.to_string())));
        self.set(Field::ReplicationStatus, each(|replica| Value::Text(replica.status.to_string())));
        self.set(Field::ReplicaVerifiedDate, each(|replica| Value::Date(replica.verified)));
    }

    /// The `wanted` fields as a caller sees them: with the copies, and with addresses for pids.
    pub fn shown(&self, wanted: &[Field], addresses: &ResolveAddresses) -> Self {
        let mut shown = Self::default();
        for &field in wanted {
            if field.declaration().is_address {
                shown.add_texts(field, self.texts(field.source()).map(|pid| addresses.of(pid)));
            } else {
                shown.set(field, self.values(field.source()).to_vec());
            }
        }
        shown
    }
}
