//! A certificate authority for one test.

use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
};

pub struct Pki {
    pub issuer: Issuer<'static, KeyPair>,
    pub pem: String,
    /// Certificates between this authority and the root.
    chain: String,
}

#[derive(Clone)]
pub struct Identity {
    pub cert: String,
    pub key: String,
}

pub fn rsa_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap()
}

/// The key as the library that signs tokens takes it.
pub fn signing_key(key: &KeyPair) -> jsonwebtoken::EncodingKey {
    // A PKCS #8 key holds the PKCS #1 one after a head of fixed length.
    jsonwebtoken::EncodingKey::from_rsa_der(&key.serialized_der()[26..])
}

fn named(name: &str) -> CertificateParams {
    let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params
}

fn authority(name: &str) -> (CertificateParams, KeyPair) {
    let mut params = named(name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    (params, KeyPair::generate().unwrap())
}

impl Pki {
    pub fn new(name: &str) -> Self {
        let (params, key) = authority(name);
        Self {
            pem: params.self_signed(&key).unwrap().pem(),
            issuer: Issuer::new(params, key),
            chain: String::new(),
        }
    }

    pub fn intermediate(&self, name: &str) -> Self {
        let (params, key) = authority(name);
        Self {
            chain: params.signed_by(&key, &self.issuer).unwrap().pem(),
            issuer: Issuer::new(params, key),
            pem: self.pem.clone(),
        }
    }

    /// For the subject `CN=name`.
    pub fn issue(&self, name: &str) -> Identity {
        self.issue_with(name, KeyPair::generate().unwrap(), |_| {})
    }

    pub fn issue_with(
        &self,
        name: &str,
        key: KeyPair,
        edit: impl FnOnce(&mut CertificateParams),
    ) -> Identity {
        let mut params = named(name);
        edit(&mut params);
        Identity {
            cert: params.signed_by(&key, &self.issuer).unwrap().pem() + &self.chain,
            key: key.serialize_pem(),
        }
    }

    pub fn issue_expiring(&self, name: &str, seconds_from_now: i64) -> Identity {
        let end = std::time::Duration::from_secs(
            (jiff::Timestamp::now().as_second() + seconds_from_now) as u64,
        );
        self.issue_with(name, KeyPair::generate().unwrap(), |params| {
            params.not_after = rcgen::date_time_ymd(1970, 1, 1) + end
        })
    }
}

impl Identity {
    /// Writes `stem.crt` and `stem.key`.
    pub fn write(&self, stem: &Path) -> (PathBuf, PathBuf) {
        let cert = stem.with_extension("crt");
        let key = stem.with_extension("key");
        std::fs::write(&cert, &self.cert).unwrap();
        std::fs::write(&key, &self.key).unwrap();
        (cert, key)
    }
}
