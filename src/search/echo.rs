//! The entries that an object would get, for `echoIndexedObject`.

use super::extract::{self, Chunks};
use super::fields::Field;
use super::object_fields::{ObjectFields, is_resource_map};
use super::packages::identifier_bytes;
use crate::model::record::Record;
use crate::types::FormatType;

const MAX_ECHO_BYTES: usize = 1 << 20;

/// Blocks. What indexing these bytes would add: the object's entry, and for a map one for each member.
pub fn entries_for(record: &Record, bytes: &[u8]) -> Result<Vec<ObjectFields>, String> {
    let mut entries = vec![ObjectFields::of_record(record)];
    let chunks: Chunks<'_> = &mut std::iter::once(bytes.to_vec());
    if is_resource_map(record) {
        let package = extract::package(chunks)?;
        if identifier_bytes(&package) > MAX_ECHO_BYTES {
            return Err("its links are too many to be shown here".into());
        }
        for (member, links) in package {
            let mut entry = ObjectFields::default();
            entry.add_texts(Field::Id, [member]);
            entry.add_links([(&record.meta.pid, &links)].into_iter());
            entries.push(entry);
        }
    } else if record.format_type.is_some_and(|kind| kind != FormatType::Data) {
        entries[0].0.extend(extract::description(chunks)?.0);
    }
    Ok(entries)
}
