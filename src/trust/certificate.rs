//! Reads what a certificate says about its holder.

use x509_parser::asn1_rs::{Any, FromDer, Tag};
use x509_parser::prelude::{AttributeTypeAndValue, X509Certificate};

use crate::types::xml::FromXml;
use crate::types::{Subject, SubjectInfo, Timestamp};

const SUBJECT_INFO_EXTENSION: &str = "1.3.6.1.4.1.34998.2.1";

/// Who a certificate or a token says that its holder is.
#[derive(Debug, Clone, PartialEq)]
pub struct Credential {
    pub subject: Subject,
    /// Equivalent identities and groups that the issuer vouches for.
    pub info: SubjectInfo,
    pub expires: Timestamp,
}

impl Credential {
    /// Reads a certificate without verifying it. Whether to believe it is for the caller to decide.
    pub fn from_certificate(der: &[u8]) -> Result<Self, String> {
        let (_, certificate) = X509Certificate::from_der(der).map_err(|cause| cause.to_string())?;
        let not_after = certificate.validity().not_after.timestamp();
        Ok(Self {
            subject: subject_of(&certificate)?,
            info: subject_info_of(&certificate)?,
            expires: Timestamp::from_millis(not_after.saturating_mul(1000)),
        })
    }
}

fn subject_of(certificate: &X509Certificate<'_>) -> Result<Subject, &'static str> {
    let type_and_value = |attribute: &AttributeTypeAndValue<'_>| {
        (attribute.attr_type().to_id_string(), text_of(attribute.attr_value()))
    };
    let mut rdns: Vec<Vec<_>> =
        certificate.subject().iter().map(|rdn| rdn.iter().map(type_and_value).collect()).collect();
    // A certificate has the most specific part last, and a written name has it first.
    rdns.reverse();
    Subject::from_rdns(&rdns).map_err(|_| "it has no subject")
}

fn subject_info_of(certificate: &X509Certificate<'_>) -> Result<SubjectInfo, String> {
    let mut extensions = certificate.extensions().iter();
    let Some(extension) = extensions.find(|it| it.oid.to_id_string() == SUBJECT_INFO_EXTENSION)
    else {
        return Ok(SubjectInfo::default());
    };
    // CILogon wraps the document in a UTF8String; some tools leave it bare.
    let document = match Any::from_der(extension.value) {
        Ok((_, wrapper)) if wrapper.tag() == Tag::Utf8String => wrapper.data,
        _ => extension.value,
    };
    SubjectInfo::from_xml(document).map_err(|cause| format!("its SubjectInfo: {cause}"))
}

/// An attribute's value as text. Bytes that are neither a BMPString nor UTF-8 are read as Latin-1.
fn text_of(value: &Any<'_>) -> String {
    match (value.tag(), str::from_utf8(value.data)) {
        (Tag::BmpString, _) => {
            encoding_rs::UTF_16BE.decode_without_bom_handling(value.data).0.into_owned()
        }
        (_, Ok(text)) => text.to_owned(),
        (_, Err(_)) => value.data.iter().map(|byte| char::from(*byte)).collect(),
    }
}
