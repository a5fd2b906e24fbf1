//! Verifies bearer tokens, which are JWTs signed with RS256.

use std::path::Path;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo, X509Certificate};
use x509_parser::public_key::PublicKey;

use super::certificate::Credential;
use super::error::TrustError;
use super::files;
use crate::types::{Subject, SubjectInfo, Timestamp};

#[derive(Clone, Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
}

/// Reads a key that verifies tokens, from a certificate or a bare public key.
pub fn read_key(path: &Path) -> Result<DecodingKey, TrustError> {
    key_in(&files::read(path)?)
        .ok_or_else(|| TrustError::in_file(path, "holds no PEM certificate or public key for RSA"))
}

fn key_in(pem: &[u8]) -> Option<DecodingKey> {
    if let Some(chain) = files::parse_certificates(pem) {
        let (_, certificate) = X509Certificate::from_der(chain.first()?).ok()?;
        return rsa_key(certificate.public_key());
    }
    let der = SubjectPublicKeyInfoDer::from_pem_slice(pem).ok()?;
    let (_, info) = SubjectPublicKeyInfo::from_der(&der).ok()?;
    rsa_key(&info)
}

fn rsa_key(info: &SubjectPublicKeyInfo<'_>) -> Option<DecodingKey> {
    match info.parsed() {
        Ok(PublicKey::RSA(_)) => Some(DecodingKey::from_rsa_der(&info.subject_public_key.data)),
        _ => None,
    }
}

/// Accepts a token that any of the keys has signed. An error is worded to follow "the token".
pub fn verify(token: &str, keys: &[DecodingKey]) -> Result<Credential, &'static str> {
    let mut validation = Validation::new(Algorithm::RS256);
    validation.leeway = 0;
    validation.validate_aud = false;
    validation.validate_nbf = true;
    for key in keys {
        let claims = match jsonwebtoken::decode::<Claims>(token, key, &validation) {
            Ok(decoded) => decoded.claims,
            Err(cause) => match cause.kind() {
                ErrorKind::InvalidSignature => continue,
                ErrorKind::ExpiredSignature => return Err("has expired"),
                ErrorKind::ImmatureSignature => return Err("is not valid yet"),
                _ => return Err("is not an RS256 JWT with the claims sub and exp"),
            },
        };
        let subject = match claims.sub.parse::<Subject>() {
            Ok(subject) if !subject.is_symbolic() => subject,
            _ => return Err("names nobody"),
        };
        let expires = Timestamp::from_millis((claims.exp * 1000.0) as i64);
        return Ok(Credential { subject, info: SubjectInfo::default(), expires });
    }
    Err("is not signed by a key that this Coordinating Node trusts")
}
