//! What a certificate says about its holder.

use x509_parser::asn1_rs::{Any, FromDer, Tag};
use x509_parser::prelude::{AttributeTypeAndValue, X509Certificate};

use crate::types::xml::FromXml;
use crate::types::{Subject, SubjectInfo, Timestamp};

const SUBJECT_INFO_EXTENSION: &str = "1.3.6.1.4.1.34998.2.1";

#[derive(Debug, Clone, PartialEq)]
pub struct Credential {
    pub subject: Subject,
    /// Equivalent identities and groups that the issuer vouches for.
    pub info: SubjectInfo,
    pub expires: Timestamp,
}

impl Credential {
    /// Reads only; whether to believe it is the caller's business.
    pub fn from_certificate(der: &[u8]) -> Result<Self, String> {
        let (_, certificate) = X509Certificate::from_der(der).map_err(|cause| cause.to_string())?;
        let attribute = |it: &AttributeTypeAndValue<'_>| {
            (it.attr_type().to_id_string(), text_of(it.attr_value()))
        };
        let mut rdns: Vec<Vec<_>> =
            certificate.subject().iter().map(|rdn| rdn.iter().map(attribute).collect()).collect();
        rdns.reverse();
        let extension = certificate
            .extensions()
            .iter()
            .find(|it| it.oid.to_id_string() == SUBJECT_INFO_EXTENSION);
        let info = extension.map(|extension| {
            // CILogon wraps the document in a UTF8String; some tools leave it bare.
            let wrapped =
                Any::from_der(extension.value).ok().filter(|(_, it)| it.tag() == Tag::Utf8String);
            SubjectInfo::from_xml(wrapped.map_or(extension.value, |(_, it)| it.data))
        });
        Ok(Self {
            subject: Subject::from_rdns(&rdns).map_err(|_| "it has no subject")?,
            info: info
                .transpose()
                .map_err(|cause| format!("its SubjectInfo: {cause}"))?
                .unwrap_or_default(),
            expires: Timestamp::from_millis(
                certificate.validity().not_after.timestamp().saturating_mul(1000),
            ),
        })
    }
}

fn text_of(value: &Any<'_>) -> String {
    match (value.tag(), str::from_utf8(value.data)) {
        (Tag::BmpString, _) => {
            encoding_rs::UTF_16BE.decode_without_bom_handling(value.data).0.into_owned()
        }
        (_, Ok(text)) => text.to_owned(),
        (_, Err(_)) => value.data.iter().map(|byte| char::from(*byte)).collect(),
    }
}
