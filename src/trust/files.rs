//! Reads certificates and keys from PEM files, and writes files atomically.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::certificate::Credential;
use super::error::TrustError;
use crate::types::{Hasher, Timestamp};

/// Reads a file, without the byte order mark that it may begin with.
pub fn read(path: &Path) -> Result<Vec<u8>, TrustError> {
    let bytes = fs::read(path).map_err(|cause| TrustError::in_file(path, cause))?;
    Ok(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).to_vec())
}

/// The certificates in PEM text, unless it has none or is malformed.
pub fn parse_certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> =
        CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    if certificates.is_empty() { None } else { Some(certificates) }
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TrustError> {
    parse_certificates(&read(path)?)
        .ok_or_else(|| TrustError::in_file(path, "holds no PEM certificate"))
}

pub fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>, TrustError> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| TrustError::in_file(path, "holds no unencrypted PEM private key"))
}

pub fn read_roots(path: &Path) -> Result<RootCertStore, TrustError> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(path)? {
        roots.add(certificate).map_err(|cause| TrustError::in_file(path, cause))?;
    }
    Ok(roots)
}

/// A short text by which hosts can compare what the files hold. The order of certificates and the
/// text around them do not count.
pub fn fingerprint(paths: &[PathBuf]) -> Result<String, TrustError> {
    let mut items = BTreeSet::new();
    for path in paths {
        let bytes = read(path)?;
        match parse_certificates(&bytes) {
            Some(certificates) => items.extend(certificates.iter().map(|it| it.to_vec())),
            None => {
                items.insert(bytes.trim_ascii().to_vec());
            }
        }
    }
    let mut hasher = Hasher::sha256();
    for item in &items {
        hasher.update(item);
    }
    Ok(format!("a set of {} with the digest {:.12}", items.len(), hasher.finish().hex()))
}

/// A certificate chain and its key.
#[derive(Clone)]
pub struct Identity {
    pub path: PathBuf,
    pub chain: Vec<CertificateDer<'static>>,
    pub key: Arc<PrivateKeyDer<'static>>,
}

impl Identity {
    pub fn read(cert: &Path, key: &Path) -> Result<Self, TrustError> {
        let chain = read_certificates(cert)?;
        Ok(Self { path: cert.to_owned(), chain, key: Arc::new(read_private_key(key)?) })
    }

    /// The first certificate of the chain, in DER.
    pub fn leaf(&self) -> &[u8] {
        self.chain.first().map_or(&[], |certificate| certificate)
    }

    pub fn credential(&self) -> Result<Credential, TrustError> {
        Credential::from_certificate(self.leaf())
            .map_err(|cause| TrustError::in_file(&self.path, cause))
    }

    pub fn expiry(&self) -> Result<(PathBuf, Timestamp), TrustError> {
        Ok((self.path.clone(), self.credential()?.expires))
    }
}

/// Replaces the file so that after a crash it is either whole or as it was.
pub fn write_atomically(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}
