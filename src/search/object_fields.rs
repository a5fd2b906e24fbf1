//! The values that the search index holds about one object, field by field.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::fields::{Field, Value};
use super::packages::Relations;
use crate::model::record::Record;
use crate::types::{FormatType, Pid};

/// The format identifier of OAI-ORE resource maps.
const RESOURCE_MAP: &str = "http://www.openarchives.org/ore/terms";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct ObjectFields(pub BTreeMap<Field, Vec<Value>>);

pub fn is_resource_map(record: &Record) -> bool {
    record.meta.format.as_str() == RESOURCE_MAP
}

impl ObjectFields {
    /// Adds a value. A field that is not a list keeps its first value and ignores the rest.
    pub fn add(&mut self, field: Field, value: Value) {
        let values = self.0.entry(field).or_default();
        if field.is_list() || values.is_empty() {
            values.push(value);
        }
    }

    pub fn add_texts(&mut self, field: Field, texts: impl IntoIterator<Item: Display>) {
        for text in texts {
            self.add(field, Value::Text(text.to_string()));
        }
    }

    /// The fields that follow from the record alone, without reading a document.
    pub fn of_record(record: &Record) -> Self {
        let meta = &record.meta;
        let mut fields = Self::default();
        fields.add_texts(Field::Id, [&meta.pid]);
        fields.add_texts(Field::Identifier, [&meta.pid]);
        fields.add_texts(Field::SeriesId, &meta.series);
        fields.add_texts(Field::FormatId, [&meta.format]);
        fields.add_texts(Field::FormatType, [record.format_type.unwrap_or(FormatType::Data)]);
        fields.add(Field::Size, Value::Count(meta.size));
        fields.add_texts(Field::Checksum, [meta.checksum.hex()]);
        fields.add_texts(Field::ChecksumAlgorithm, [&meta.checksum.algorithm]);
        fields.add_texts(Field::FileName, &meta.file_name);
        fields.add_texts(Field::Submitter, &meta.submitter);
        fields.add_texts(Field::RightsHolder, [&meta.rights_holder]);
        fields.add(Field::IsPublic, Value::Flag(meta.is_public()));
        fields.add(Field::Archived, Value::Flag(meta.archived));
        fields.add_texts(Field::Datasource, &meta.origin);
        fields.add_texts(Field::AuthoritativeMn, &meta.authority);
        fields.add_texts(Field::ReplicaMn, record.holders());
        fields.add_texts(Field::Obsoletes, &meta.obsoletes);
        fields.add_texts(Field::ObsoletedBy, &meta.obsoleted_by);
        if let Some(date) = meta.uploaded {
            fields.add(Field::DateUploaded, Value::Date(date));
        }
        if let Some(date) = meta.modified {
            fields.add(Field::DateModified, Value::Date(date));
        }
        fields
    }

    /// Adds the resource maps that have this object as a member, and what each says of it. The
    /// values are sorted, so that the order in which the maps arrived leaves no trace.
    pub fn add_links<'a>(&mut self, by_map: impl Iterator<Item = (&'a Pid, &'a Relations)>) {
        let mut maps = BTreeSet::new();
        let mut documents = BTreeSet::new();
        let mut documented_by = BTreeSet::new();
        for (map, relations) in by_map {
            maps.insert(map);
            documents.extend(&relations.documents);
            documented_by.extend(&relations.documented_by);
        }
        self.add_texts(Field::ResourceMap, maps);
        self.add_texts(Field::Documents, documents);
        self.add_texts(Field::IsDocumentedBy, documented_by);
    }
}
