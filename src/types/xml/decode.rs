//! From a document's bytes to its text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::element::XmlError;
use crate::types::text::excerpt;

/// From a document's first bytes.
pub fn encoding_of(head: &[u8]) -> Result<&'static Encoding, XmlError> {
    match (Encoding::for_bom(head), head) {
        (Some((encoding, _)), _) => Ok(encoding),
        (None, [b'<', 0, ..]) => Ok(UTF_16LE),
        (None, [0, b'<', ..]) => Ok(UTF_16BE),
        (None, _) => declared(head),
    }
}

pub fn to_text(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let (encoding, mark) = (encoding_of(bytes)?, Encoding::for_bom(bytes));
    let content = &bytes[mark.map_or(0, |(_, length)| length)..];
    encoding.decode_without_bom_handling_and_without_replacement(content).ok_or_else(|| {
        XmlError::new(format!(
            "the document is not valid {}: declare its encoding",
            encoding.name()
        ))
    })
}

fn declared(bytes: &[u8]) -> Result<&'static Encoding, XmlError> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let label = head
        .trim_start()
        .strip_prefix("<?xml")
        .filter(|rest| rest.starts_with(char::is_whitespace))
        .and_then(|rest| rest.split("?>").next()?.split_once("encoding"))
        .and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let Some(label) = label else { return Ok(UTF_8) };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // The declaration was readable as ASCII, so a claim of UTF-16 is left over from a conversion.
        Some(encoding) => Ok(encoding.output_encoding()),
        None => Err(XmlError::new(format!("unknown encoding \"{}\"", excerpt(label, 40)))),
    }
}
