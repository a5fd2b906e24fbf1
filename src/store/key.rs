//! Builds and reads keys, which are plain bytes that sort like the values they are made of.

use super::error::{Result, StoreError};
use crate::types::{DocumentId, RequestId, StoredText, Subject, Timestamp};

/// Flipping this bit makes negative times sort before positive ones.
const SIGN: u64 = 1 << 63;

#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub Vec<u8>);

/// An empty key, to which parts are appended. As a prefix, it matches a whole table.
pub fn key() -> Key {
    Key(Vec::with_capacity(64))
}

impl Key {
    /// Appends a name and a zero byte. That byte can mark the end, because no name contains one.
    pub fn name(mut self, name: &str) -> Self {
        self.0.extend_from_slice(name.as_bytes());
        self.byte(0)
    }

    /// Appends a subject in its canonical form, so that all its spellings have one key.
    pub fn subject(self, subject: &Subject) -> Self {
        self.name(&subject.canonical())
    }

    pub fn byte(mut self, byte: u8) -> Self {
        self.0.push(byte);
        self
    }

    pub fn number(mut self, number: u64) -> Self {
        self.0.extend_from_slice(&number.to_be_bytes());
        self
    }

    pub fn time(self, time: Timestamp) -> Self {
        self.number(time.millis().cast_unsigned() ^ SIGN)
    }

    pub fn request(self, id: RequestId) -> Self {
        self.time(id.issued).number(id.nonce)
    }

    pub fn document(self, id: DocumentId) -> Self {
        self.time(id.issued).number(id.nonce)
    }

    /// The first key after all those that start with this one, if there is such a key.
    pub fn past_prefix(&self) -> Option<Self> {
        let last = self.0.iter().rposition(|byte| *byte != u8::MAX)?;
        let mut next = self.0[..=last].to_vec();
        next[last] += 1;
        Some(Self(next))
    }

    /// The smallest key that is greater than `key`.
    pub fn after(key: &[u8]) -> Self {
        Self(key.to_vec()).byte(0)
    }
}

/// Reads the parts of a key, in the order in which they were appended.
pub struct KeyReader<'a>(pub &'a [u8]);

fn malformed() -> StoreError {
    StoreError::Damaged("a key is malformed".into())
}

impl<'a> KeyReader<'a> {
    pub fn text(&mut self) -> Result<&'a str> {
        let end = self.0.iter().position(|byte| *byte == 0).ok_or_else(malformed)?;
        let text = str::from_utf8(&self.0[..end]).map_err(|_| malformed())?;
        self.0 = &self.0[end + 1..];
        Ok(text)
    }

    /// Reads a name, where an empty one stands for `None`.
    pub fn optional_name<T: StoredText>(&mut self) -> Result<Option<T>> {
        let text = self.text()?;
        Ok((!text.is_empty()).then(|| T::from_stored(text)))
    }

    pub fn name<T: StoredText>(&mut self) -> Result<T> {
        self.optional_name()?.ok_or_else(malformed)
    }

    /// Reads one byte as an index into `choices`.
    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> Result<T> {
        let byte = self.0.split_off_first().ok_or_else(malformed)?;
        choices.get(usize::from(*byte)).copied().ok_or_else(malformed)
    }

    pub fn number(&mut self) -> Result<u64> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(u64::from_be_bytes(*bytes))
    }

    pub fn time(&mut self) -> Result<Timestamp> {
        Ok(Timestamp::from_millis((self.number()? ^ SIGN).cast_signed()))
    }
}
