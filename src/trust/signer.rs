//! Signs the tokens that sign-in hands out, with the claims that Metacat and MetacatUI read.

use std::path::Path;
use std::time::Duration;

use aws_lc_rs::signature::{KeyPair, RsaKeyPair};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use rustls::pki_types::PrivateKeyDer;
use serde::Serialize;
use x509_parser::asn1_rs::{Any, FromDer, OctetString};

use super::error::TrustError;
use super::files;
use crate::types::{Hasher, Subject, Timestamp};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TokenClaims {
    /// Metacat and we read the subject here, and MetacatUI reads it in `user_id`.
    sub: Subject,
    user_id: Subject,
    full_name: String,
    iat: i64,
    exp: i64,
    /// DataONE's R client works out the expiry from this and `ttl`.
    issued_at: Timestamp,
    ttl: u64,
    consumer_key: String,
}

impl TokenClaims {
    pub fn new(
        subject: Subject,
        full_name: String,
        consumer_key: String,
        issued_at: Timestamp,
        lifetime: Duration,
    ) -> Self {
        Self {
            sub: subject.clone(),
            user_id: subject,
            full_name,
            iat: issued_at.millis() / 1000,
            exp: (issued_at + lifetime).millis() / 1000,
            issued_at,
            ttl: lifetime.as_secs(),
            consumer_key,
        }
    }
}

pub struct TokenSigner {
    private: EncodingKey,
    /// The public key, in PKCS #1.
    public: Vec<u8>,
}

/// The key in PKCS #1, which is how the signing library takes it. PKCS #8 wraps that in a sequence, after
/// a version and an algorithm.
fn unwrapped(key: &PrivateKeyDer<'_>) -> Option<Vec<u8>> {
    let PrivateKeyDer::Pkcs8(wrapped) = key else { return Some(key.secret_der().to_vec()) };
    let (_, sequence) = Any::from_der(wrapped.secret_pkcs8_der()).ok()?;
    let (after_version, _) = Any::from_der(sequence.data).ok()?;
    let (after_algorithm, _) = Any::from_der(after_version).ok()?;
    let (_, inner) = OctetString::from_der(after_algorithm).ok()?;
    Some(inner.as_ref().to_vec())
}

impl TokenSigner {
    /// Blocks.
    pub fn read(path: &Path) -> Result<Self, TrustError> {
        let der = unwrapped(&files::read_private_key(path)?).unwrap_or_default();
        let pair = RsaKeyPair::from_der(&der).map_err(|_| {
            let flaw = "is no RSA key of 2048 bits or more, which sign-in needs to sign its tokens";
            TrustError::in_file(path, flaw)
        })?;
        Ok(Self {
            public: pair.public_key().as_ref().to_vec(),
            private: EncodingKey::from_rsa_der(&der),
        })
    }

    pub fn verifying_key(&self) -> DecodingKey {
        DecodingKey::from_rsa_der(&self.public)
    }

    /// A short text by which hosts can compare their keys.
    pub fn fingerprint(&self) -> String {
        format!("the key with the digest {:.12}", Hasher::sha256().of(&self.public).hex())
    }

    /// Blocks for a few milliseconds.
    pub fn sign(&self, claims: &TokenClaims) -> Result<String, TrustError> {
        jsonwebtoken::encode(&Header::new(Algorithm::RS256), claims, &self.private)
            .map_err(|cause| TrustError(format!("the token cannot be signed: {cause}")))
    }
}
