//! A small certificate authority, for a first start, a cluster and the sandbox.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_RSA_SHA256,
};

use super::error::TrustError;
use super::files;

const DAY: Duration = Duration::from_secs(86_400);

pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    pub cert: PathBuf,
}

/// The files of a certificate and its key.
pub struct Issued {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl From<rcgen::Error> for TrustError {
    fn from(cause: rcgen::Error) -> Self {
        Self(format!("a certificate cannot be made: {cause}"))
    }
}

impl Issued {
    fn at(stem: &Path) -> Self {
        Self { cert: stem.with_added_extension("crt"), key: stem.with_added_extension("key") }
    }

    /// The key is written first, because the presence of the certificate says that both are there.
    fn write(&self, cert: &str, key: &KeyPair) -> Result<(), TrustError> {
        write_pem(&self.key, &key.serialize_pem(), 0o600)?;
        write_pem(&self.cert, cert, 0o644)
    }
}

fn write_pem(path: &Path, pem: &str, mode: u32) -> Result<(), TrustError> {
    let failed = |cause| TrustError::in_file(path, cause);
    if let Some(folder) = path.parent() {
        std::fs::create_dir_all(folder).map_err(failed)?;
    }
    files::write_atomically(path, pem.as_bytes(), mode).map_err(failed)
}

fn read_or_make_rsa_key(path: &Path) -> Result<KeyPair, TrustError> {
    if path.exists()
        && let Ok(key) = KeyPair::from_pem(&String::from_utf8_lossy(&files::read(path)?))
        && key.is_compatible(&PKCS_RSA_SHA256)
    {
        return Ok(key);
    }
    let key = KeyPair::generate_for(&PKCS_RSA_SHA256)?;
    write_pem(path, &key.serialize_pem(), 0o600)?;
    Ok(key)
}

fn parameters(
    common_name: &str,
    hosts: Vec<String>,
    years: u32,
) -> Result<CertificateParams, TrustError> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "d1cn");
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    params.not_before = now - DAY;
    params.not_after = now + DAY * 365 * years;
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

impl CertificateAuthority {
    /// Blocks. Uses `stem.crt` and `stem.key`, and makes them if they are not there.
    pub fn open(stem: &Path, name: &str) -> Result<Self, TrustError> {
        let own = Issued::at(stem);
        if !own.cert.exists() {
            // The name gets a random part, since two authorities of one name would be taken for
            // each other.
            let common_name = format!("{name} {:08x}", fastrand::u32(..));
            let mut params = parameters(&common_name, Vec::new(), 20)?;
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
            let key = KeyPair::generate()?;
            own.write(&params.self_signed(&key)?.pem(), &key)?;
        }
        let text = |path: &Path| {
            files::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        let key = KeyPair::from_pem(&text(&own.key)?)
            .map_err(|cause| TrustError::in_file(&own.key, cause))?;
        Ok(Self { issuer: Issuer::from_ca_cert_pem(&text(&own.cert)?, key)?, cert: own.cert })
    }

    /// Blocks. Makes `stem.crt` and `stem.key`, unless the certificate exists. It is issued to
    /// `CN=common_name,O=d1cn`, and serves for both ends of TLS.
    pub fn issue(
        &self,
        stem: &Path,
        common_name: &str,
        hosts: &[&str],
    ) -> Result<Issued, TrustError> {
        self.issue_with(stem, common_name, hosts, || Ok(KeyPair::generate()?))
    }

    /// Blocks. As `issue`, for the RSA key in `key_file`, which is made unless the file holds one.
    ///
    /// This is for the Coordinating Node. Metacat verifies tokens with the key in that certificate, and
    /// takes every token for `public` if the key is of another kind.
    pub fn issue_for_rsa_key(
        &self,
        stem: &Path,
        common_name: &str,
        hosts: &[&str],
        key_file: &Path,
    ) -> Result<Issued, TrustError> {
        self.issue_with(stem, common_name, hosts, || read_or_make_rsa_key(key_file))
    }

    fn issue_with(
        &self,
        stem: &Path,
        common_name: &str,
        hosts: &[&str],
        key: impl FnOnce() -> Result<KeyPair, TrustError>,
    ) -> Result<Issued, TrustError> {
        let issued = Issued::at(stem);
        if !issued.cert.exists() {
            let mut params =
                parameters(common_name, hosts.iter().map(|host| (*host).to_owned()).collect(), 10)?;
            params.is_ca = IsCa::ExplicitNoCa;
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            let key = key()?;
            issued.write(&params.signed_by(&key, &self.issuer)?.pem(), &key)?;
        }
        Ok(issued)
    }
}
