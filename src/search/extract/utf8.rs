//! Reads a document's chunks as one stream of UTF-8, whatever the document's encoding.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult};

use crate::types::xml::encoding_of;

/// A document's bytes, in order.
pub type Chunks<'a> = &'a mut dyn Iterator<Item = Vec<u8>>;

/// A document with this text is refused, because the RDF parser would expand entities without
/// bound.
const ENTITY: &str = "<!ENTITY";

pub struct Utf8Reader<'a> {
    chunks: Chunks<'a>,
    /// Absent once the end of the document has been decoded.
    decoder: Option<Decoder>,
    /// The current chunk, after the last few bytes of the one before.
    text: String,
    /// How many bytes of `text` have been consumed.
    read: usize,
}

impl<'a> Utf8Reader<'a> {
    /// Leaves out the XML declaration, which names the encoding that the text no longer has.
    pub fn new(chunks: Chunks<'a>) -> Result<Self, String> {
        let first = chunks.next().unwrap_or_default();
        let decoder = encoding_of(&first).map_err(|cause| cause.to_string())?.new_decoder();
        let mut source = Self { chunks, decoder: Some(decoder), text: String::new(), read: 0 };
        source.decode(Some(first)).map_err(|cause| cause.to_string())?;
        if source.text.trim_start().starts_with("<?xml ") {
            source.read = source.text.find("?>").map_or(0, |at| at + 2);
        }
        Ok(source)
    }

    /// Makes `chunk` the current one. `None` stands for the end of the document.
    fn decode(&mut self, chunk: Option<Vec<u8>>) -> io::Result<()> {
        let Some(decoder) = &mut self.decoder else { return Ok(()) };
        let is_end = chunk.is_none();
        // The end of the previous chunk stays, so that an `ENTITY` which straddles two is still
        // found.
        let kept_from = self.text.floor_char_boundary(self.text.len().saturating_sub(ENTITY.len()));
        self.text.drain(..kept_from);
        self.read = self.text.len();
        let bytes = chunk.as_deref().unwrap_or_default();
        self.text
            .reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
        let (outcome, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_end);
        if outcome != DecoderResult::InputEmpty {
            return Err(io::Error::other(format!("it is not valid {}", decoder.encoding().name())));
        }
        if self.text.contains(ENTITY) {
            return Err(io::Error::other("entities declared in a DOCTYPE are not accepted"));
        }
        if is_end {
            self.decoder = None;
        }
        Ok(())
    }
}

impl BufRead for Utf8Reader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.read == self.text.len() && self.decoder.is_some() {
            let chunk = self.chunks.next();
            self.decode(chunk)?;
        }
        Ok(&self.text.as_bytes()[self.read..])
    }

    fn consume(&mut self, amount: usize) {
        self.read = (self.read + amount).min(self.text.len());
    }
}

impl Read for Utf8Reader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let amount = self.fill_buf()?.read(into)?;
        self.consume(amount);
        Ok(amount)
    }
}
