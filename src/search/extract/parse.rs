//! Parses science metadata as XML or as JSON, whichever it is.

use std::io::{BufRead, Read};

use super::tree::TreeNode;
use super::utf8::{Chunks, Utf8Reader};
use super::{json_ld, xml};

/// What we index stands near the start, so the rest of a larger XML document is ignored.
const MAX_BYTES: u64 = 8 << 20;

/// Returns an element without a name, whose child is the document's root.
pub fn to_tree(chunks: Chunks<'_>) -> Result<TreeNode, String> {
    let mut source = Utf8Reader::new(chunks)?.take(MAX_BYTES);
    let head = source.fill_buf().map_err(|cause| format!("line 1: {cause}"))?;
    if matches!(head.trim_ascii_start().first(), Some(b'{' | b'[')) {
        Ok(json_ld::to_tree(&read_json(source)?))
    } else {
        xml::to_tree(source)
    }
}

/// The error names the line.
pub fn read_json(source: impl Read) -> Result<serde_json::Value, String> {
    serde_json::from_reader(source.take(MAX_BYTES))
        .map_err(|cause| format!("not readable as JSON: {cause}"))
}
