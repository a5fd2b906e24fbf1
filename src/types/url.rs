//! The one place where identifiers enter and leave URLs.

use percent_encoding::{
    AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode_byte, utf8_percent_encode,
};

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

/// Percent-encodes what a browser tolerates in a URL and RFC 3986 does not, such as `|` or a `%` that
/// begins no escape. The URL must have no query and no fragment.
pub fn strict_uri(url: &str) -> String {
    let bytes = url.as_bytes();
    let path_start = url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at);
    let mut strict = String::with_capacity(url.len());
    for (at, &byte) in bytes.iter().enumerate() {
        let is_allowed = match byte {
            b'%' => {
                bytes.get(at + 1..at + 3).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
            }
            // Brackets enclose an IPv6 address, and belong nowhere else.
            b'[' | b']' => at < path_start,
            _ => byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=:@/".contains(&byte),
        };
        if is_allowed {
            strict.push(char::from(byte));
        } else {
            strict.push_str(percent_encode_byte(byte));
        }
    }
    strict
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

    #[test]
    fn a_strict_uri_has_nothing_that_java_refuses_and_keeps_its_escapes() {
        for (url, strict) in [
            ("https://a.example/m|n/100%/%4/%41", "https://a.example/m%7Cn/100%25/%254/%41"),
            ("https://[::1]:8/[x]^`", "https://[::1]:8/%5Bx%5D%5E%60"),
            ("https://a{b}\"_c", "https://a%7Bb%7D%22_c"),
        ] {
            assert_eq!([strict_uri(url), strict_uri(strict)], [strict; 2]);
        }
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
