//! A subject says who someone is: a distinguished name, an ORCID URL or a symbolic name.
//!
//! Libraries spell one distinguished name in many ways, so names are compared in a canonical form.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::text::Invalid;

const MAX_SUBJECT_LENGTH: usize = 4096;
/// The DER tag of a string in UTF-16.
const BMP_STRING: u8 = 0x1e;

/// Keeps the spelling it was given, because GMN compares subjects byte for byte.
/// `==` compares spellings; [`Subject::same_as`] compares identities.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Subject(Box<str>);

impl Subject {
    pub fn public() -> Self {
        Self("public".into())
    }

    pub fn authenticated_user() -> Self {
        Self("authenticatedUser".into())
    }

    pub fn verified_user() -> Self {
        Self("verifiedUser".into())
    }

    /// What the subjects of DataONE's nodes end in, and those of the groups that MetacatUI makes.
    pub fn dataone_namespace() -> Self {
        Self("DC=dataone,DC=org".into())
    }

    /// Builds a name from its relative distinguished names, most specific first. Each is a list of
    /// attribute types with their values.
    pub fn from_rdns(rdns: &[Vec<(String, String)>]) -> Result<Self, Invalid> {
        write_dn(rdns).parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_public(&self) -> bool {
        &*self.0 == "public"
    }

    /// Whether this names a class of callers rather than someone in particular.
    pub fn is_symbolic(&self) -> bool {
        matches!(&*self.0, "public" | "authenticatedUser" | "verifiedUser")
    }

    /// One spelling for all spellings of a distinguished name. Anything else is left alone.
    pub fn canonical(&self) -> Cow<'_, str> {
        if self.0.split(',').all(is_plain_attribute) {
            return Cow::Borrowed(&self.0);
        }
        match parse_dn(&self.0) {
            Some(rdns) => Cow::Owned(write_dn(&rdns)),
            None => Cow::Borrowed(&self.0),
        }
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self == other || self.canonical() == other.canonical()
    }

    /// The same subject, spelt in its canonical form.
    pub fn to_canonical(&self) -> Self {
        Self(self.canonical().into())
    }

    pub fn is_distinguished_name(&self) -> bool {
        parse_dn(&self.0).is_some()
    }

    /// The common name without its escapes, if this is `CN=…,` followed by `base`.
    pub fn common_name_under(&self, base: &Self) -> Option<String> {
        let rdns = parse_dn(&self.0)?;
        let (first, rest) = rdns.split_first()?;
        let [(kind, value)] = first.as_slice() else { return None };
        (attribute_type(kind) == "CN" && write_dn(rest) == base.canonical()).then(|| value.clone())
    }
}

impl FromStr for Subject {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().is_empty() {
            Err(Invalid::value(text, "is blank"))
        } else if text.len() > MAX_SUBJECT_LENGTH {
            Err(Invalid::value(text, "is longer than 4096 bytes"))
        } else {
            Ok(Self(text.into()))
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Attribute types that libraries spell in more than one way; the first spelling is ours. Canonical
/// subjects are stored in keys, so a first spelling must never change. A type that is added later
/// therefore has its number first, which is how it was written before. `apply` compares subjects too, so
/// hosts that know different spellings can decide differently about a command that uses one.
const ATTRIBUTE_TYPES: &[&[&str]] = &[
    &["CN", "2.5.4.3", "COMMONNAME"],
    &["C", "2.5.4.6", "COUNTRYNAME"],
    &["L", "2.5.4.7", "LOCALITYNAME"],
    &["ST", "2.5.4.8", "S", "STATEORPROVINCENAME"],
    &["STREET", "2.5.4.9", "STREETADDRESS"],
    &["O", "2.5.4.10", "ORGANIZATIONNAME"],
    &["OU", "2.5.4.11", "ORGANIZATIONALUNITNAME"],
    &["SERIALNUMBER", "2.5.4.5"],
    &["SN", "2.5.4.4", "SURNAME"],
    &["GN", "2.5.4.42", "GIVENNAME"],
    &["TITLE", "2.5.4.12", "T"],
    &["INITIALS", "2.5.4.43"],
    &["POSTALCODE", "2.5.4.17"],
    &["DESCRIPTION", "2.5.4.13"],
    &["BUSINESSCATEGORY", "2.5.4.15"],
    &["DNQUALIFIER", "2.5.4.46", "DNQ"],
    &["DC", "0.9.2342.19200300.100.1.25", "DOMAINCOMPONENT"],
    &["UID", "0.9.2342.19200300.100.1.1", "USERID"],
    &["EMAILADDRESS", "1.2.840.113549.1.9.1", "EMAIL", "E"],
    &["2.5.4.16", "POSTALADDRESS"],
    &["2.5.4.18", "POSTOFFICEBOX"],
    &["2.5.4.20", "TELEPHONENUMBER"],
    &["2.5.4.41", "NAME"],
    &["2.5.4.44", "GENERATIONQUALIFIER", "GENERATION"],
    &["2.5.4.65", "PSEUDONYM"],
    &["2.5.4.72", "ROLE"],
    &["2.5.4.97", "ORGANIZATIONIDENTIFIER"],
    &["0.9.2342.19200300.100.1.3", "MAIL"],
    &["1.2.840.113549.1.9.2", "UNSTRUCTUREDNAME"],
    &["1.3.6.1.4.1.311.60.2.1.1", "JURISDICTIONL", "JURISDICTIONLOCALITYNAME"],
    &["1.3.6.1.4.1.311.60.2.1.2", "JURISDICTIONST", "JURISDICTIONSTATEORPROVINCENAME"],
    &["1.3.6.1.4.1.311.60.2.1.3", "JURISDICTIONC", "JURISDICTIONCOUNTRYNAME"],
];

fn attribute_type(spelling: &str) -> String {
    let upper = spelling.to_ascii_uppercase();
    let bare = upper.strip_prefix("OID.").unwrap_or(&upper);
    let known = ATTRIBUTE_TYPES.iter().find(|names| names.contains(&bare));
    known.map_or(bare, |names| names[0]).to_owned()
}

/// Whether `type=value` is already in canonical form. Most are, and each request compares many
/// names, so it pays not to parse them.
fn is_plain_attribute(text: &str) -> bool {
    let is_special = |byte: u8| byte.is_ascii_control() || b"\"+;<>\\".contains(&byte);
    text.split_once('=').is_some_and(|(kind, value)| {
        ATTRIBUTE_TYPES.iter().any(|names| names[0] == kind)
            && !(value.starts_with([' ', '#']) || value.ends_with(' '))
            && !value.bytes().any(is_special)
    })
}

fn write_dn(rdns: &[Vec<(String, String)>]) -> String {
    let write_rdn = |rdn: &Vec<(String, String)>| {
        let mut attributes: Vec<String> = rdn
            .iter()
            .map(|(kind, value)| format!("{}={}", attribute_type(kind), escape_attribute(value)))
            .collect();
        attributes.sort();
        attributes.join("+")
    };
    rdns.iter().map(write_rdn).collect::<Vec<_>>().join(",")
}

/// Escapes an attribute's value as RFC 4514 asks.
pub fn escape_attribute(value: &str) -> String {
    let mut escaped = String::with_capacity(value.len());
    for (at, c) in value.char_indices() {
        let at_edge = (at == 0 && matches!(c, ' ' | '#')) || (c == ' ' && at + 1 == value.len());
        if c.is_ascii_control() {
            escaped.push_str(&format!("\\{:02X}", c as u8));
            continue;
        }
        if at_edge || matches!(c, '"' | '+' | ',' | ';' | '<' | '>' | '\\') {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

/// Reads RFC 4514, and the spaces and quotes that its predecessors allowed.
fn parse_dn(text: &str) -> Option<Vec<Vec<(String, String)>>> {
    let mut rdns = Vec::new();
    let mut rdn = Vec::new();
    let mut rest = text;
    loop {
        let (kind, after) = rest.split_once('=')?;
        let kind = kind.trim_matches(' ');
        let is_type = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-');
        if kind.is_empty() || !kind.chars().all(is_type) {
            return None;
        }
        let (value, after) = parse_value(after.trim_start_matches(' '))?;
        rdn.push((kind.to_owned(), value));
        if !after.starts_with('+') {
            rdns.push(std::mem::take(&mut rdn));
        }
        match after.get(1..) {
            Some(next) => rest = next,
            None => return Some(rdns),
        }
    }
}

/// One attribute's value, and the rest of the text from its separator on.
fn parse_value(text: &str) -> Option<(String, &str)> {
    let bytes = text.as_bytes();
    let mut value = Vec::new();
    // The length of `value` without the trailing spaces that are neither quoted nor escaped.
    let mut significant = 0;
    let mut at = 0;
    let mut quoted = false;
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b',' | b'+' if !quoted => break,
            b'"' if at == 0 || quoted => quoted = !quoted,
            b'\\' => {
                // A backslash comes before two hex digits, or before a character that stands for
                // itself.
                if let Some(pair) = bytes.get(at + 1..at + 3)
                    && let Ok(decoded) = hex::decode(pair)
                {
                    value.push(decoded[0]);
                    at += 2;
                } else {
                    at += 1;
                    value.push(*bytes.get(at)?);
                }
                significant = value.len();
            }
            _ => {
                value.push(byte);
                if byte != b' ' || quoted {
                    significant = value.len();
                }
            }
        }
        at += 1;
    }
    if quoted {
        return None;
    }
    value.truncate(significant);
    if text.starts_with('#') {
        value = der_string(&value[1..]).map_or(value, String::into_bytes);
    }
    Some((String::from_utf8(value).ok()?, text.get(at..)?))
}

/// Decodes a string from DER in hex. That is how Java writes the value of an attribute type for which it
/// has no name.
fn der_string(hex_digits: &[u8]) -> Option<String> {
    let der = hex::decode(hex_digits).ok()?;
    let (tag, length, content) = match der.as_slice() {
        [tag, 0x82, high, low, content @ ..] => (*tag, u16::from_be_bytes([*high, *low]), content),
        [tag, 0x81, length, content @ ..] | [tag, length @ ..=0x7f, content @ ..] => {
            (*tag, u16::from(*length), content)
        }
        _ => return None,
    };
    let is_string = matches!(tag, 0x0c | 0x12..=0x14 | 0x16 | 0x1a | BMP_STRING);
    (is_string && usize::from(length) == content.len()).then(|| attribute_text(tag, content))
}

/// The text of an attribute's value, given its DER tag. Bytes that are neither a BMPString nor UTF-8
/// are read as Latin-1.
pub fn attribute_text(tag: u8, content: &[u8]) -> String {
    if tag == BMP_STRING {
        return encoding_rs::UTF_16BE.decode_without_bom_handling(content).0.into_owned();
    }
    match str::from_utf8(content) {
        Ok(text) => text.to_owned(),
        Err(_) => content.iter().map(|byte| char::from(*byte)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::arbitrary;

    fn same(a: &str, b: &str) -> bool {
        a.parse::<Subject>().unwrap().same_as(&b.parse().unwrap())
    }

    #[test]
    fn spellings_of_one_name_are_the_same_subject() {
        assert!(same("cn=urn:node:X, dc=dataone , dc=org", "CN=urn:node:X,DC=dataone,DC=org"));
        assert!(same(r#"O="Acme, Inc.",C=US"#, r"O=Acme\, Inc.,C=US"));
        assert!(same(r"CN=Zo\C3\AB", "CN=Zoë"));
        assert!(same("0.9.2342.19200300.100.1.1=u1+CN=a", "CN=a+UID=u1"));
        assert!(same("1.2.840.113549.1.9.1=#1603614062", "email=a@b"));
        assert!(same("2.5.4.4=Roe,2.5.4.42=Jo,2.5.4.17=1", "SN=Roe,givenName=Jo,postalCode=1"));
    }

    #[test]
    fn javas_spelling_by_number_is_the_same_subject_in_every_string_type() {
        let long = "x".repeat(200);
        for (by_number, by_name) in [
            ("2.5.4.17=#0c053933313031".to_owned(), "postalCode=93101".to_owned()),
            ("2.5.4.5=#1203313233".into(), "serialNumber=123".into()),
            ("2.5.4.42=#14035a6feb".into(), "givenName=Zoë".into()),
            ("2.5.4.12=#1e0400440072".into(), "title=Dr".into()),
            ("1.3.6.1.4.1.311.60.2.1.3=#13025553".into(), "jurisdictionC=US".into()),
            (format!("2.5.4.13=#0c81c8{}", hex::encode(&long)), format!("description={long}")),
        ] {
            assert!(same(&format!("CN=a,{by_number}"), &format!("CN=a,{by_name}")), "{by_name}");
        }
        assert!(!same("2.5.4.17=#0c0639333130", "postalCode=9310"));
    }

    #[test]
    fn canonical_forms_stay_as_they_are_in_stored_keys() {
        let spelt =
            "cn=a\\2Cb + uid=u, postalCode=1, email=a@b, pseudonym=p, 1.2.3=#0c0178, dc=org";
        assert_eq!(
            spelt.parse::<Subject>().unwrap().canonical(),
            r"CN=a\,b+UID=u,POSTALCODE=1,EMAILADDRESS=a@b,2.5.4.65=p,1.2.3=x,DC=org"
        );
    }

    #[test]
    fn different_names_stay_different() {
        assert!(!same("CN=a,DC=org", "CN=A,DC=org"));
        assert!(!same("CN=a,DC=org", "DC=org,CN=a"));
        assert!(!same(r"CN=a\,DC=org", "CN=a,DC=org"));
        assert!(!same("http://orcid.org/?a=b", "HTTP://orcid.org/?a=b"));
    }

    proptest! {
        #![proptest_config(arbitrary::seeded())]

        #[test]
        fn a_name_that_looks_plain_is_canonical(text in r#"((CN|cn|O)=[a-cé"\\,+=#;< ]{0,4},?){1,3}"#) {
            let in_full = parse_dn(&text).map_or(text.clone(), |rdns| write_dn(&rdns));
            prop_assert_eq!(text.parse::<Subject>().unwrap().canonical().into_owned(), in_full);
        }

        #[test]
        fn the_canonical_form_is_its_own(text in r#"(cn|O|1\.2)=[a-cé"\\,+=# 0-9]{1,12}"#) {
            let canonical: Subject = text.parse::<Subject>().unwrap().canonical().parse().unwrap();
            prop_assert_eq!(canonical.canonical(), canonical.as_str());
        }
    }
}
