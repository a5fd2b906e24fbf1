//! Bearer tokens: JWTs signed with RS256.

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

/// From a certificate or a bare public key.
pub fn read_key(path: &Path) -> Result<DecodingKey, TrustError> {
    let pem = files::read(path)?;
    let rsa = |info: &SubjectPublicKeyInfo<'_>| {
        matches!(info.parsed(), Ok(PublicKey::RSA(_)))
            .then(|| DecodingKey::from_rsa_der(&info.subject_public_key.data))
    };
    let key = || match files::parse_certificates(&pem) {
        Some(chain) => rsa(X509Certificate::from_der(chain.first()?).ok()?.1.public_key()),
        None => rsa(&SubjectPublicKeyInfo::from_der(
            &SubjectPublicKeyInfoDer::from_pem_slice(&pem).ok()?,
        )
        .ok()?
        .1),
    };
    key().ok_or_else(|| TrustError::in_file(path, "holds no PEM certificate or public key for RSA"))
}

pub fn verify(token: &str, keys: &[DecodingKey]) -> Result<Credential, &'static str> {
    let mut validation = Validation::new(Algorithm::RS256);
    (validation.leeway, validation.validate_aud, validation.validate_nbf) = (0, false, true);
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
        let subject = claims.sub.parse::<Subject>().ok().filter(|subject| !subject.is_symbolic());
        let expires = Timestamp::from_millis((claims.exp * 1000.0) as i64);
        return Ok(Credential {
            subject: subject.ok_or("names nobody")?,
            info: SubjectInfo::default(),
            expires,
        });
    }
    Err("is not signed by a key that this Coordinating Node trusts")
}
