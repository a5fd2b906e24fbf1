//! From a document's bytes to its text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::XmlError;
use crate::types::excerpt;

pub fn to_text(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let (encoding, content) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, [b'<', 0, ..]) => (UTF_16LE, bytes),
        (None, [0, b'<', ..]) => (UTF_16BE, bytes),
        (None, _) => (declared(bytes)?, bytes),
    };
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
