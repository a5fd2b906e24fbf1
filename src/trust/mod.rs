//! Loads our certificates and keys, sets up TLS with them, and verifies the certificates and tokens
//! of callers.

mod authority;
mod certificate;
mod error;
mod files;
mod names;
mod signer;
mod tls;
mod token;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::RwLock;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ServerConfig};
use serde::{Deserialize, Serialize};

pub use authority::CertificateAuthority;
pub use certificate::Credential;
pub use files::{parse_certificates, write_atomically};
pub use signer::TokenClaims;
pub use tls::{ClusterTls, client_pinned_to};

use crate::types::{ApiError, ErrorKind, Subject, Timestamp, excerpt};
use error::TrustError;
use signer::TokenSigner;

/// How long before a certificate runs out the operator is warned.
pub const EXPIRY_WARNING_PERIOD: Duration = Duration::from_secs(31 * 86_400);

/// The `[tls]` section of the configuration.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TlsFiles {
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub client_cert: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
    pub crls: Vec<PathBuf>,
}

/// The files with the keys for bearer tokens.
#[derive(Debug, Clone, Default)]
pub struct TokenFiles {
    /// The public keys of other signers whom we believe.
    pub trusted: Vec<PathBuf>,
    /// The private key that signs our own tokens, if sign-in is on.
    pub signing: Option<PathBuf>,
}

/// What the certificate and key files held at one moment, ready for use.
pub struct Keys {
    pub server: Arc<ServerConfig>,
    /// For a listener that has no use for client certificates.
    pub plain_server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
    /// Who we are to the nodes that we call.
    pub subject: Subject,
    /// That subject in each spelling by which some Member Node's software knows it.
    pub subject_spellings: Vec<Subject>,
    /// Absent unless sign-in is on.
    pub signer: Option<TokenSigner>,
    /// Our certificates, and when each runs out.
    pub expiries: Vec<(PathBuf, Timestamp)>,
    /// For each setting that says whom we believe, a digest by which hosts compare it.
    pub fingerprints: Vec<(String, String)>,
    /// The chain that the listeners present.
    served: Vec<CertificateDer<'static>>,
    /// Verifies client certificates. Absent if no authority is configured.
    callers: Option<Arc<dyn ClientCertVerifier>>,
    token_keys: Vec<jsonwebtoken::DecodingKey>,
    /// The files' modification times, taken before they were read.
    modified: Vec<Option<SystemTime>>,
}

/// Our keys and whom we believe, reloaded when the files change.
pub struct Trust {
    files: TlsFiles,
    token_files: TokenFiles,
    keys: RwLock<Arc<Keys>>,
}

impl Trust {
    /// Blocks.
    pub fn load(files: TlsFiles, token_files: TokenFiles) -> Result<Self, TrustError> {
        let keys = RwLock::new(Arc::new(Keys::load(&files, &token_files)?));
        Ok(Self { files, token_files, keys })
    }

    pub fn keys(&self) -> Arc<Keys> {
        self.keys.read().clone()
    }

    /// Blocks. True if new keys took effect; on an error the old ones stay.
    pub fn reload_if_changed(&self) -> Result<bool, TrustError> {
        if modification_times(&self.files, &self.token_files) == self.keys().modified {
            return Ok(false);
        }
        *self.keys.write() = Arc::new(Keys::load(&self.files, &self.token_files)?);
        Ok(true)
    }
}

fn modification_times(files: &TlsFiles, token_files: &TokenFiles) -> Vec<Option<SystemTime>> {
    let single = [&files.cert, &files.key, &files.ca, &files.client_cert, &files.client_key];
    let for_tokens = token_files.trusted.iter().chain(&token_files.signing);
    let all = single.into_iter().flatten().chain(&files.crls).chain(for_tokens);
    all.map(|path| std::fs::metadata(path).and_then(|file| file.modified()).ok()).collect()
}

impl Keys {
    fn load(files: &TlsFiles, token_files: &TokenFiles) -> Result<Self, TrustError> {
        let modified = modification_times(files, token_files);
        let pair = |cert: &Option<PathBuf>, key: &Option<PathBuf>, names: &str| match (cert, key) {
            (Some(cert), Some(key)) => files::Identity::read(cert, key),
            _ => Err(TrustError(format!("[tls] needs both {names}"))),
        };
        let served = pair(&files.cert, &files.key, "cert and key")?;
        let presented = match (&files.client_cert, &files.client_key) {
            (None, None) => served.clone(),
            (cert, key) => pair(cert, key, "client_cert and client_key")?,
        };
        let authorities = files.ca.as_deref().map(files::read_roots).transpose()?;
        let callers =
            authorities.as_ref().map(|roots| tls::verifier(roots, &files.crls)).transpose()?;
        let mut expiries = vec![served.expiry()?, presented.expiry()?];
        expiries.dedup();
        let signer = token_files.signing.as_deref().map(TokenSigner::read).transpose()?;
        let mut token_keys = Vec::from_iter(signer.as_ref().map(TokenSigner::verifying_key));
        for path in &token_files.trusted {
            token_keys.push(token::read_key(path)?);
        }
        let signer_fingerprint = signer.as_ref().map_or("none".into(), TokenSigner::fingerprint);
        Ok(Self {
            server: tls::server(&served, callers.clone())?,
            plain_server: tls::server(&served, None)?,
            client: tls::client(&presented, authorities)?,
            subject: presented.credential()?.subject,
            subject_spellings: names::spellings_of_subject(presented.leaf()),
            signer,
            expiries,
            fingerprints: vec![
                ("tls.ca".into(), files::fingerprint(files.ca.as_slice())?),
                ("tls.crls".into(), files::fingerprint(&files.crls)?),
                ("auth.token_keys".into(), files::fingerprint(&token_files.trusted)?),
                ("the key that signs tokens".into(), signer_fingerprint),
            ],
            served: served.chain,
            callers,
            token_keys,
            modified,
        })
    }

    /// Whether the certificate that we serve carries this DNS name or IP address.
    pub fn serves_as(&self, machine: &str) -> bool {
        tls::is_issued_to(&self.served, machine)
    }

    pub fn serves_an_rsa_key(&self) -> bool {
        self.served.first().is_some_and(|own| certificate::has_rsa_key(own))
    }

    /// Verifies a caller's certificate chain. The handshake proved only that the caller holds the
    /// key.
    pub fn identify(&self, chain: &[CertificateDer<'_>]) -> Result<Credential, ApiError> {
        let invalid =
            |why: String| ErrorKind::InvalidToken.because(format!("the client certificate {why}"));
        let (Some((own, issuers)), Some(verifier)) = (chain.split_first(), &self.callers) else {
            return Err(invalid(
                "cannot be checked: no certificate authority is configured".into(),
            ));
        };
        let verdict = verifier.verify_client_cert(own, issuers, UnixTime::now());
        if let Err(cause) = verdict {
            let mut why = format!("is not accepted: {}", explain(&cause));
            if cause == rustls::CertificateError::UnknownIssuer.into()
                && let Some(issuer) = chain.last().and_then(|last| certificate::issuer_of(last))
            {
                let issuer = excerpt(issuer.as_str(), 200);
                why += &format!(
                    "; this server's tls.ca lacks {issuer}, and must hold it even if it is an intermediate authority"
                );
            }
            return Err(invalid(why));
        }
        Credential::from_certificate(own)
            .map_err(|cause| invalid(format!("cannot be read: {cause}")))
    }

    pub fn verify_token(&self, token: &str) -> Result<Credential, ApiError> {
        token::verify(token, &self.token_keys)
            .map_err(|why| ErrorKind::InvalidToken.because(format!("the token {why}")))
    }
}

/// 256 random bits, in hex.
pub fn new_secret() -> Result<String, ApiError> {
    let mut secret = [0; 32];
    aws_lc_rs::rand::fill(&mut secret)
        .map_err(|_| ApiError::unavailable("the system gives no random numbers"))?;
    Ok(hex::encode(secret))
}

/// A TLS failure in words that say what to mend.
pub fn explain(error: &rustls::Error) -> String {
    use rustls::AlertDescription::{CertificateExpired, UnknownCA};
    use rustls::CertificateError::{Expired, ExpiredContext, Revoked, UnknownIssuer};
    match error {
        rustls::Error::InvalidCertificate(ExpiredContext { not_after, .. }) => {
            let date =
                Timestamp::from_millis(not_after.as_secs().cast_signed().saturating_mul(1000));
            format!("the certificate expired on {date}")
        }
        rustls::Error::InvalidCertificate(Expired) => "the certificate has expired".into(),
        rustls::Error::InvalidCertificate(Revoked) => "the certificate is revoked".into(),
        rustls::Error::InvalidCertificate(UnknownIssuer) => {
            "the certificate's issuer is not trusted".into()
        }
        rustls::Error::AlertReceived(CertificateExpired) => {
            "the peer says that our certificate has expired".into()
        }
        rustls::Error::AlertReceived(UnknownCA) => {
            "the peer does not trust our certificate's issuer".into()
        }
        // rustls passes these on from webpki without a type of its own.
        other if other.to_string().contains("UnsupportedCertVersion") => {
            "the certificate is of X.509 version 1; have it issued with an extension, which makes it version 3".into()
        }
        other if other.to_string().contains("CaUsedAsEndEntity") => "the certificate is an authority's (CA:TRUE)".into(),
        other => other.to_string(),
    }
}

/// An error and its causes in one line, with any TLS failure among them explained.
pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    let words = causes.map(|cause| {
        let wrapped = cause.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
        match wrapped.and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            Some(failure) => explain(failure),
            None => cause.to_string(),
        }
    });
    words.collect::<Vec<_>>().join(": ")
}
