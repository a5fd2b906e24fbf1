//! This module turns rows, commands and messages into bytes, with postcard.

use serde::Serialize;

/// The first byte of every encoded value. When a stored type changes, its values get the next number
/// from the cluster version that brings the change, and `decode` goes on reading the earlier ones.
pub const ROW_VERSION: u8 = 1;

fn serialize_after(prefix: &[u8], value: &impl Serialize) -> Vec<u8> {
    // Encoding plain data into a Vec cannot fail.
    let size = postcard::experimental::serialized_size(value).unwrap_or(0);
    if size == 0 {
        return Vec::new();
    }
    let mut bytes = Vec::with_capacity(prefix.len() + size);
    bytes.extend_from_slice(prefix);
    postcard::to_extend(value, bytes).unwrap_or_default()
}

/// Encodes a value without a version byte. This is for keys, and for messages, which carry their
/// version in front.
pub fn serialize(value: &impl Serialize) -> Vec<u8> {
    serialize_after(&[], value)
}

/// Encodes a row's value after [`ROW_VERSION`]. A value of no size, such as `()`, takes no bytes at all.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serialize_after(&[ROW_VERSION], value)
}
