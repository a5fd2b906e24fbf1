//! Finds a document's encoding, and decodes its bytes into text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::element::XmlError;
use crate::types::text::excerpt;

/// The encoding of a document that begins with these bytes.
pub fn encoding_of(head: &[u8]) -> Result<&'static Encoding, XmlError> {
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Ok(encoding);
    }
    match head {
        [b'<', 0, ..] => Ok(UTF_16LE),
        [0, b'<', ..] => Ok(UTF_16BE),
        _ => declared(head),
    }
}

pub fn to_text(bytes: &[u8]) -> Result<Cow<'_, str>, XmlError> {
    let encoding = encoding_of(bytes)?;
    let bom_length = Encoding::for_bom(bytes).map_or(0, |(_, length)| length);
    let content = &bytes[bom_length..];
    encoding.decode_without_bom_handling_and_without_replacement(content).ok_or_else(|| {
        XmlError::new(format!(
            "the document is not valid {}: declare its encoding",
            encoding.name()
        ))
    })
}

/// The quoted value after `encoding` in the XML declaration.
fn encoding_label(head: &str) -> Option<&str> {
    let rest = head.trim_start().strip_prefix("<?xml")?;
    if !rest.starts_with(char::is_whitespace) {
        return None;
    }
    let declaration = rest.split("?>").next()?;
    let (_, after_name) = declaration.split_once("encoding")?;
    after_name.split(['"', '\'']).nth(1)
}

/// The encoding that the XML declaration names, or UTF-8 if it names none.
fn declared(bytes: &[u8]) -> Result<&'static Encoding, XmlError> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let Some(label) = encoding_label(&head) else { return Ok(UTF_8) };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        // The declaration was readable as ASCII, so a claim of UTF-16 is left over from a
        // conversion.
        Some(encoding) => Ok(encoding.output_encoding()),
        None => Err(XmlError::new(format!("unknown encoding \"{}\"", excerpt(label, 40)))),
    }
}
