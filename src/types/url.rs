//! The one place where identifiers enter and leave URLs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::text::Invalid;

/// `+` and `;` are escaped although they are legal: Metacat reads `+` as a space, and cuts a pid at
/// `;`.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':');

/// Encodes text as one path segment or one query value.
pub fn encode(text: &str) -> String {
    match text {
        // Bare, these would be taken for steps up the path.
        "." | ".." => text.replace('.', "%2E"),
        _ => utf8_percent_encode(text, ESCAPED).to_string(),
    }
}

/// Undoes percent-encoding, once. A `+` stays a plus.
pub fn decode(raw: &str) -> Result<String, Invalid> {
    match percent_decode_str(raw).decode_utf8() {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => Err(Invalid::value(raw, "is not percent-encoded UTF-8")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::arbitrary;

    #[test]
    fn a_plus_is_a_plus_and_decoding_happens_once() {
        assert_eq!(decode("a+b%252F").unwrap(), "a+b%2F");
        assert_eq!(encode("doi:10/a+b;c%"), "doi:10%2Fa%2Bb%3Bc%25");
        assert!(decode("%FF").is_err());
    }

    proptest! {
        #![proptest_config(arbitrary::seeded())]

        #[test]
        fn any_pid_survives_as_a_single_inert_segment(pid in arbitrary::pid()) {
            let encoded = encode(pid.as_str());
            prop_assert!(encoded.is_ascii() && !encoded.contains(['/', '?', '#', '+', ';', '&', '=']));
            prop_assert!(encoded != "." && encoded != "..");
            prop_assert_eq!(decode(&encoded).unwrap(), pid.as_str());
        }
    }
}
