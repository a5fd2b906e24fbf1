//! Shows how an object would be indexed, without indexing it, for `echoIndexedObject`.

use super::extract::{self, Chunks};
use super::fields::Field;
use super::object_fields::{ObjectFields, is_resource_map};
use super::packages::identifier_bytes;
use crate::model::record::Record;
use crate::types::FormatType;

const MAX_ECHO_BYTES: usize = 1 << 20;

/// Blocks. What indexing these bytes would add: first the object's own fields, and then, for a
/// resource map, the fields that each member gains.
pub fn echo_fields(record: &Record, bytes: &[u8]) -> Result<Vec<ObjectFields>, String> {
    let mut entries = vec![ObjectFields::of_record(record)];
    let chunks: Chunks<'_> = &mut std::iter::once(bytes.to_vec());
    if is_resource_map(record) {
        let package = extract::package(chunks)?;
        if identifier_bytes(&package) > MAX_ECHO_BYTES {
            return Err("its links are too many to be shown here".into());
        }
        for (member, relations) in package {
            let mut fields = ObjectFields::default();
            fields.add_texts(Field::Id, [member]);
            fields.add_links(std::iter::once((&record.meta.pid, &relations)));
            entries.push(fields);
        }
    } else if record.format_type.is_some_and(|kind| kind != FormatType::Data) {
        entries[0].0.extend(extract::description(chunks)?.0);
    }
    Ok(entries)
}
