//! The names of things: objects, nodes, formats, hosts and requests.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};

use super::stored::{StoredText, deserialize_text};
use super::text::{Invalid, one_line};
use super::time::Timestamp;

const MAX_NAME_LENGTH: usize = 800;

/// Declares a validated name. `$check` says what is wrong with a text, beyond what `general_flaw`
/// finds.
macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident, $check:expr) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                match general_flaw(text).or_else(|| $check(text)) {
                    Some(flaw) => Err(Invalid::value(text, flaw)),
                    None => Ok(Self(text.into())),
                }
            }
        }

        impl StoredText for $name {
            fn from_stored(text: &str) -> Self {
                Self(text.into())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
                deserialize_text(source)
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&one_line(&self.0))
            }
        }
    };
}

/// What is wrong with a text as any kind of name. No name holds a control character, so a zero byte
/// can end a name inside a stored key.
fn general_flaw(text: &str) -> Option<&'static str> {
    if text.is_empty() {
        Some("is empty")
    } else if text.len() > MAX_NAME_LENGTH && text.chars().count() > MAX_NAME_LENGTH {
        Some("is longer than 800 characters")
    } else if text.chars().any(|c| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')) {
        Some("holds a control character")
    } else {
        None
    }
}

name_type!(
    /// An object's identifier, or a series identifier: the two share one namespace.
    Pid,
    |text: &str| text.contains(' ').then_some("holds a space")
);

name_type!(
    /// A node of the federation, such as `urn:node:KNB`.
    NodeId,
    |text: &str| text.trim().is_empty().then_some("is blank")
);

name_type!(
    /// An entry of the format list, such as `text/csv`.
    FormatId,
    |text: &str| text.trim().is_empty().then_some("is blank")
);

name_type!(
    /// One machine of the Coordinating Node's cluster. It is also a name in that host's
    /// certificate.
    HostName,
    host_name_flaw
);

fn host_name_flaw(text: &str) -> Option<&'static str> {
    let is_valid = text.len() <= 63
        && text.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
        && text.starts_with(|c: char| c.is_ascii_lowercase())
        && !text.ends_with('-');
    if is_valid {
        None
    } else {
        Some("is no host name: use up to 63 of a-z, 0-9 and -, starting with a letter")
    }
}

impl HostName {
    /// What a host is called until its configuration says otherwise.
    pub fn first() -> Self {
        Self("cn1".into())
    }
}

impl NodeId {
    pub fn default_cn() -> Self {
        Self("urn:node:CN".into())
    }

    /// The part after `urn:node:`.
    pub fn short(&self) -> &str {
        self.0.strip_prefix("urn:node:").unwrap_or(&self.0)
    }
}

/// Declares an id that is made of the time of its issue and a random number.
macro_rules! dated_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        /// Such ids sort by their time of issue, so that old ones are cheap to find and drop.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name {
            pub issued: Timestamp,
            pub nonce: u64,
        }

        impl $name {
            pub fn new() -> Self {
                Self { issued: Timestamp::now(), nonce: fastrand::u64(..) }
            }
        }
    };
}

dated_id!(
    /// The idempotency key of a change: one that is sent again under the same id has no further
    /// effect.
    RequestId
);

dated_id!(
    /// One upload of a document's bytes into the store.
    DocumentId
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pid_may_be_any_800_characters_without_spaces_or_controls() {
        for good in ["..", "a/b+c?d=5%", "a\u{a0}b", &"é".repeat(800)] {
            assert_eq!(good.parse::<Pid>().unwrap().as_str(), good);
        }
        for bad in ["", "a b", "a\tb", "a\0", &"x".repeat(801)] {
            assert!(bad.parse::<Pid>().is_err(), "{bad:?}");
        }
    }
}
