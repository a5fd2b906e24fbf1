//! Shows how an object would be indexed, without indexing it, for `echoIndexedObject`.

use super::extract::{Extracted, extract};
use super::fields::Field;
use super::object_fields::ObjectFields;
use crate::model::record::Record;
use crate::types::{FormatType, ReplicaStatus, SystemMetadata, Timestamp};

const MAX_ECHO_BYTES: usize = 1 << 20;

pub struct Echo {
    /// First the object's own fields, and then those that each other object gains from it.
    pub entries: Vec<ObjectFields>,
    /// Why the document would be listed as a problem, although it could be parsed.
    pub flaw: Option<String>,
}

/// Blocks. What indexing these bytes would add. The error says why they cannot be parsed.
pub fn echo_fields(
    meta: SystemMetadata,
    format_type: Option<FormatType>,
    bytes: &[u8],
) -> Result<Echo, String> {
    let mut replicas = meta.replicas.clone();
    replicas.retain(|replica| replica.status == ReplicaStatus::Completed);
    let record = Record { format_type, ..Record::new(meta, Timestamp::now()) };
    let extracted = match format_type {
        None | Some(FormatType::Data) => Extracted::default(),
        Some(_) => extract(&record, &mut std::iter::once(bytes.to_vec()))?,
    };
    if extracted.relations.bytes > MAX_ECHO_BYTES {
        return Err("its links are too many to be shown here".into());
    }

    let mut own = ObjectFields::of_record(&record);
    own.set_replicas(&replicas);
    own.overwrite_with(extracted.fields);
    let mut entries = vec![own];
    for (target, relations) in extracted.relations.by_target {
        let mut fields = ObjectFields::default();
        fields.add_texts(Field::Id, [target]);
        relations.add_to(&mut fields);
        entries.push(fields);
    }
    Ok(Echo { entries, flaw: extracted.flaw })
}
