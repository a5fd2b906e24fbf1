//! Writes the distinguished name in a certificate as a subject: in our own way, and in those of the
//! software that Member Nodes run.
//!
//! A node knows us by finding our certificate's subject in the node list. Java and GMN each derive that
//! text in their own way, and for a name with a less common attribute neither recognises another's.

use x509_parser::asn1_rs::ToDer;
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509Certificate, X509Name};

use crate::types::{Subject, attribute_text, escape_attribute};

/// The attribute types that both Java and GMN write by name.
const COMMON_TYPES: [(&str, &str); 9] = [
    ("2.5.4.3", "CN"),
    ("2.5.4.6", "C"),
    ("2.5.4.7", "L"),
    ("2.5.4.8", "ST"),
    ("2.5.4.9", "STREET"),
    ("2.5.4.10", "O"),
    ("2.5.4.11", "OU"),
    ("0.9.2342.19200300.100.1.25", "DC"),
    ("0.9.2342.19200300.100.1.1", "UID"),
];
/// Those that only GMN does.
const GMN_TYPES: [(&str, &str); 2] = [("2.5.4.4", "SN"), ("1.2.840.113549.1.9.1", "email")];

type Attribute<'a> = AttributeTypeAndValue<'a>;

fn text_of(attribute: &Attribute<'_>) -> String {
    let value = attribute.attr_value();
    attribute_text(value.tag().0.try_into().unwrap_or_default(), value.data)
}

/// Makes something of each attribute. A certificate has the most specific part last, and a written name
/// has it first.
fn rdns_of<T>(name: &X509Name<'_>, write: impl Fn(&Attribute<'_>) -> T) -> Vec<Vec<T>> {
    let mut rdns: Vec<Vec<T>> = name.iter().map(|rdn| rdn.iter().map(&write).collect()).collect();
    rdns.reverse();
    rdns
}

/// Absent if the name is empty.
pub fn canonical_name(name: &X509Name<'_>) -> Option<Subject> {
    Subject::from_rdns(&rdns_of(name, |it| (it.attr_type().to_id_string(), text_of(it)))).ok()
}

/// Java writes any other type by its number, with the value's own DER in hex.
fn as_java_writes(attribute: &Attribute<'_>) -> String {
    let number = attribute.attr_type().to_id_string();
    match COMMON_TYPES.iter().find(|(known, _)| *known == number) {
        Some((_, name)) => format!("{name}={}", escape_attribute(&text_of(attribute))),
        None => {
            let der = attribute.attr_value().to_der_vec().unwrap_or_default();
            format!("{number}=#{}", hex::encode(der))
        }
    }
}

/// GMN writes any other type by its number, with the value as text.
fn as_gmn_writes(attribute: &Attribute<'_>) -> String {
    let number = attribute.attr_type().to_id_string();
    let known = COMMON_TYPES.iter().chain(&GMN_TYPES).find(|(known, _)| *known == number);
    let mut written = format!("{}=", known.map_or(number.as_str(), |(_, name)| name));
    for character in text_of(attribute).chars() {
        if r",=+<>#;\".contains(character) {
            written.push('\\');
        }
        written.push(character);
    }
    written
}

/// The spellings of a certificate's subject under which nodes look for it, and then our own. For most
/// names they are all the same, and only one is given.
pub fn spellings_of_subject(der: &[u8]) -> Vec<Subject> {
    let Ok((_, certificate)) = X509Certificate::from_der(der) else { return Vec::new() };
    let name = certificate.subject();
    let Some(ours) = canonical_name(name) else { return Vec::new() };
    let mut spellings = Vec::new();
    for write in [as_java_writes, as_gmn_writes] {
        let rdns: Vec<String> = rdns_of(name, write).iter().map(|rdn| rdn.join("+")).collect();
        // A spelling that we would read as another name must not be listed as ours.
        if let Ok(theirs) = rdns.join(",").parse::<Subject>()
            && theirs.same_as(&ours)
            && !spellings.contains(&theirs)
        {
            spellings.push(theirs);
        }
    }
    if !spellings.contains(&ours) {
        spellings.push(ours);
    }
    spellings
}
