//! What a resource map or an annotation says about other objects, as values for their fields.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::fields::Field;
use super::object_fields::ObjectFields;
use crate::types::Pid;

/// The values that one object gains. They are sorted, so that the order in which they were stated
/// leaves no trace.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Relations(BTreeMap<Field, BTreeSet<String>>);

impl Relations {
    pub fn merge(&mut self, other: Self) {
        for (field, values) in other.0 {
            self.0.entry(field).or_default().extend(values);
        }
    }

    pub fn add_to(&self, fields: &mut ObjectFields) {
        for (field, values) in &self.0 {
            fields.add_texts(*field, values);
        }
    }
}

/// All that one document adds to other objects, each named by its pid or its series identifier.
#[derive(Debug, Default)]
pub struct StatedRelations {
    pub by_target: BTreeMap<Pid, Relations>,
    /// The size of all the values that were stated. It can far exceed the document's own size.
    pub bytes: usize,
}

impl StatedRelations {
    pub fn add(&mut self, target: &Pid, field: Field, value: &str) {
        self.bytes += value.len();
        let relations = self.by_target.entry(target.clone()).or_default();
        relations.0.entry(field).or_default().insert(value.to_owned());
    }
}
