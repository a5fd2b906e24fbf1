//! Text that is validated when it comes in, and never again when it is read back.
//!
//! A check at both ends would lock a host out of its own data: a value may be normalised into one
//! that fails the check, and the check or a library behind it may change between releases.

use std::borrow::Cow;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

use super::text::Invalid;

pub trait StoredText: FromStr<Err = Invalid> {
    /// Skips validation, so it is only for text that was a value of this type before.
    fn from_stored(text: &str) -> Self;
}

/// Borrows the text where the deserializer allows it, which saves a copy.
#[derive(Deserialize)]
#[serde(transparent)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

/// JSON, TOML and query strings come from outside, and are validated. The binary form is our own.
pub fn deserialize_text<'de, T: StoredText, D: Deserializer<'de>>(
    source: D,
) -> Result<T, D::Error> {
    let is_from_outside = source.is_human_readable();
    let Borrowed(text) = Borrowed::deserialize(source)?;
    if is_from_outside {
        text.parse().map_err(de::Error::custom)
    } else {
        Ok(T::from_stored(&text))
    }
}
