//! What the index holds about one object.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use super::fields::{Field, Value};
use super::packages::Relations;
use crate::model::record::Record;
use crate::types::{FormatType, Pid};

const RESOURCE_MAP: &str = "http://www.openarchives.org/ore/terms";

#[derive(Debug, Clone, Default, PartialEq)]
pub struct ObjectFields(pub BTreeMap<Field, Vec<Value>>);

pub fn is_resource_map(record: &Record) -> bool {
    record.meta.format.as_str() == RESOURCE_MAP
}

impl ObjectFields {
    /// A field that is no list keeps its first value.
    pub fn add(&mut self, field: Field, value: Value) {
        let values = self.0.entry(field).or_default();
        if field.is_list() || values.is_empty() {
            values.push(value);
        }
    }

    pub fn add_texts(&mut self, field: Field, texts: impl IntoIterator<Item: Display>) {
        texts.into_iter().for_each(|text| self.add(field, Value::Text(text.to_string())));
    }

    pub fn of_record(record: &Record) -> Self {
        let (mut it, meta) = (Self::default(), &record.meta);
        it.add_texts(Field::Id, [&meta.pid]);
        it.add_texts(Field::Identifier, [&meta.pid]);
        it.add_texts(Field::SeriesId, &meta.series);
        it.add_texts(Field::FormatId, [&meta.format]);
        it.add_texts(Field::FormatType, [record.format_type.unwrap_or(FormatType::Data)]);
        it.add(Field::Size, Value::Count(meta.size));
        it.add_texts(Field::Checksum, [meta.checksum.hex()]);
        it.add_texts(Field::ChecksumAlgorithm, [&meta.checksum.algorithm]);
        it.add_texts(Field::FileName, &meta.file_name);
        it.add_texts(Field::Submitter, &meta.submitter);
        it.add_texts(Field::RightsHolder, [&meta.rights_holder]);
        it.add(Field::IsPublic, Value::Flag(meta.is_public()));
        it.add(Field::Archived, Value::Flag(meta.archived));
        it.add_texts(Field::Datasource, &meta.origin);
        it.add_texts(Field::AuthoritativeMn, &meta.authority);
        it.add_texts(Field::ReplicaMn, record.holders());
        it.add_texts(Field::Obsoletes, &meta.obsoletes);
        it.add_texts(Field::ObsoletedBy, &meta.obsoleted_by);
        meta.uploaded.into_iter().for_each(|date| it.add(Field::DateUploaded, Value::Date(date)));
        meta.modified.into_iter().for_each(|date| it.add(Field::DateModified, Value::Date(date)));
        it
    }

    /// Sorted, so that the order in which the maps arrived leaves no trace.
    pub fn add_links<'a>(&mut self, by_map: impl Iterator<Item = (&'a Pid, &'a Relations)>) {
        let (mut maps, mut documents, mut documented_by) =
            (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for (map, links) in by_map {
            maps.insert(map);
            documents.extend(&links.documents);
            documented_by.extend(&links.documented_by);
        }
        self.add_texts(Field::ResourceMap, maps);
        self.add_texts(Field::Documents, documents);
        self.add_texts(Field::IsDocumentedBy, documented_by);
    }
}
