//! Reads a document's chunks as one stream of UTF-8, whatever the document's encoding.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult};

use crate::types::xml::encoding_of;

/// A document's bytes, in order.
pub type Chunks<'a> = &'a mut dyn Iterator<Item = Vec<u8>>;

pub struct Utf8Reader<'a> {
    chunks: Chunks<'a>,
    /// Absent once the end of the document has been decoded.
    decoder: Option<Decoder>,
    /// The current chunk.
    text: String,
    /// How many bytes of `text` have been consumed.
    read: usize,
    /// The encoding, if what follows `text` is not valid in it.
    violated: Option<&'static str>,
    /// The line of the next byte to be consumed, counted from 1.
    line: u32,
}

impl<'a> Utf8Reader<'a> {
    /// Leaves out the XML declaration, which names the encoding that the text no longer has.
    pub fn new(chunks: Chunks<'a>) -> Result<Self, String> {
        let first = chunks.next().unwrap_or_default();
        let decoder = encoding_of(&first).map_err(|cause| cause.to_string())?.new_decoder();
        let mut source = Self {
            chunks,
            decoder: Some(decoder),
            text: String::new(),
            read: 0,
            violated: None,
            line: 1,
        };
        source.decode(Some(first));
        if source.text.trim_start().starts_with("<?xml ") {
            source.consume(source.text.find("?>").map_or(0, |at| at + 2));
        }
        Ok(source)
    }

    pub fn line(&self) -> u32 {
        self.line
    }

    /// Makes `chunk` the current one. `None` stands for the end of the document.
    fn decode(&mut self, chunk: Option<Vec<u8>>) {
        let Some(decoder) = &mut self.decoder else { return };
        let is_end = chunk.is_none();
        self.text.clear();
        self.read = 0;
        let bytes = chunk.as_deref().unwrap_or_default();
        self.text
            .reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or(0));
        let (outcome, _) =
            decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_end);
        if outcome != DecoderResult::InputEmpty {
            self.violated = Some(decoder.encoding().name());
        }
        if is_end || self.violated.is_some() {
            self.decoder = None;
        }
    }
}

impl BufRead for Utf8Reader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.read == self.text.len() && self.decoder.is_some() {
            let chunk = self.chunks.next();
            self.decode(chunk);
        }
        // The valid text is consumed first, so that `line` is where the fault is.
        if self.read == self.text.len()
            && let Some(encoding) = self.violated
        {
            return Err(io::Error::other(format!("it is not valid {encoding}")));
        }
        Ok(&self.text.as_bytes()[self.read..])
    }

    fn consume(&mut self, amount: usize) {
        let end = (self.read + amount).min(self.text.len());
        let consumed = &self.text.as_bytes()[self.read..end];
        let line_ends = consumed.iter().filter(|byte| **byte == b'\n').count();
        self.line = self.line.saturating_add(line_ends as u32);
        self.read = end;
    }
}

impl Read for Utf8Reader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let amount = self.fill_buf()?.read(into)?;
        self.consume(amount);
        Ok(amount)
    }
}
