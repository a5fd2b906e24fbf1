//! Reads what a certificate says about its holder.

use x509_parser::asn1_rs::{Any, FromDer, Tag};
use x509_parser::prelude::X509Certificate;
use x509_parser::public_key::PublicKey;

use super::names::canonical_name;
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
            subject: canonical_name(certificate.subject()).ok_or("it has no subject")?,
            info: subject_info_of(&certificate)?,
            expires: Timestamp::from_millis(not_after.saturating_mul(1000)),
        })
    }
}

/// The name of the authority that a certificate claims to be from.
pub fn issuer_of(der: &[u8]) -> Option<Subject> {
    let (_, certificate) = X509Certificate::from_der(der).ok()?;
    canonical_name(certificate.issuer())
}

pub fn has_rsa_key(der: &[u8]) -> bool {
    X509Certificate::from_der(der).is_ok_and(|(_, certificate)| {
        matches!(certificate.public_key().parsed(), Ok(PublicKey::RSA(_)))
    })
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
