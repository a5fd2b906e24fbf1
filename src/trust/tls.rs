//! Builds rustls configurations for the listeners, for calls to nodes and for the cluster. All use
//! the aws-lc provider.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{NoClientAuth, ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, RootCertStore,
    ServerConfig, SignatureScheme,
};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::error::TrustError;
use super::files::{self, Identity};
use crate::types::{HostName, Timestamp};

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));

fn unusable(cause: impl std::fmt::Display) -> TrustError {
    TrustError(format!("TLS cannot be set up: {cause}"))
}

/// Verifies client certificates against these authorities and revocation lists.
pub fn verifier(
    roots: &RootCertStore,
    crl_files: &[PathBuf],
) -> Result<Arc<dyn ClientCertVerifier>, TrustError> {
    let mut lists = Vec::new();
    for path in crl_files {
        let bytes = files::read(path)?;
        let pem: Vec<_> = CertificateRevocationListDer::pem_slice_iter(&bytes).flatten().collect();
        if pem.is_empty() {
            // A file with no list in PEM is taken to be one list in DER.
            lists.push(bytes.into());
        } else {
            lists.extend(pem);
        }
    }
    let builder =
        WebPkiClientVerifier::builder_with_provider(Arc::new(roots.clone()), PROVIDER.clone());
    // An authority for which we have no list has revoked nothing.
    builder.with_crls(lists).allow_unknown_revocation_status().build().map_err(unusable)
}

fn server_with(
    identity: &Identity,
    callers: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>, TrustError> {
    let builder =
        ServerConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    let builder = builder.map_err(unusable)?.with_client_cert_verifier(callers);
    let config = builder.with_single_cert(identity.chain.clone(), identity.key.clone_key());
    config.map(Arc::new).map_err(|cause| TrustError::in_file(&identity.path, cause))
}

/// With `callers`, the server asks for a client certificate, but leaves its verification for later.
pub fn server(
    identity: &Identity,
    callers: Option<Arc<dyn ClientCertVerifier>>,
) -> Result<Arc<ServerConfig>, TrustError> {
    match callers {
        Some(verifier) => server_with(identity, Arc::new(DeferredVerifier(verifier))),
        None => server_with(identity, Arc::new(NoClientAuth)),
    }
}

fn client_builder(
    roots: RootCertStore,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, TrustError> {
    let builder =
        ClientConfig::builder_with_provider(PROVIDER.clone()).with_safe_default_protocol_versions();
    Ok(builder.map_err(unusable)?.with_root_certificates(roots))
}

fn client_with(identity: &Identity, roots: RootCertStore) -> Result<Arc<ClientConfig>, TrustError> {
    let config = client_builder(roots)?
        .with_client_auth_cert(identity.chain.clone(), identity.key.clone_key());
    config.map(Arc::new).map_err(|cause| TrustError::in_file(&identity.path, cause))
}

/// A client that presents `identity`, and trusts `roots` and the system's authorities.
pub fn client(
    identity: &Identity,
    roots: Option<RootCertStore>,
) -> Result<Arc<ClientConfig>, TrustError> {
    let mut roots = roots.unwrap_or_else(RootCertStore::empty);
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    client_with(identity, roots)
}

/// A client that accepts only the first certificate in this file, under any name. Without a file it
/// accepts none.
pub fn client_pinned_to(cert: Option<&Path>) -> Result<Arc<ClientConfig>, TrustError> {
    let mut config = client_builder(RootCertStore::empty())?.with_no_client_auth();
    let chain = cert.map(files::read_certificates).transpose()?.unwrap_or_default();
    config.dangerous().set_certificate_verifier(Arc::new(Pinned(chain)));
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct Pinned(Vec<CertificateDer<'static>>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.0.first() == Some(own) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(rustls::CertificateError::UnknownIssuer.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls12_signature(
            message,
            cert,
            signed,
            &PROVIDER.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls13_signature(
            message,
            cert,
            signed,
            &PROVIDER.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// Lets any certificate through the handshake, once its holder has proved to have the key.
/// `Keys::identify` verifies it for each request, so that a refusal is an HTTP reply that says why.
#[derive(Debug)]
struct DeferredVerifier(Arc<dyn ClientCertVerifier>);

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ClientCertVerifier for DeferredVerifier {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        self.0.verify_tls12_signature(message, cert, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        // The signature is verified by the bare key. rustls cannot parse a version 1 certificate,
        // and its holder should get far enough to be told so.
        let (_, parsed) =
            X509Certificate::from_der(cert).map_err(|_| rustls::CertificateError::BadEncoding)?;
        let algorithms = &PROVIDER.signature_verification_algorithms;
        rustls::crypto::verify_tls13_signature_with_raw_key(
            message,
            &parsed.public_key().raw.into(),
            signed,
            algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

/// Mutual TLS between hosts. Only the cluster's own authority counts, in both directions.
#[derive(Clone)]
pub struct ClusterTls {
    pub server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
    pub expiry: (PathBuf, Timestamp),
}

impl ClusterTls {
    /// Blocks.
    pub fn load(host: &HostName, ca: &Path, cert: &Path, key: &Path) -> Result<Self, TrustError> {
        let identity = Identity::read(cert, key)?;
        let roots = files::read_roots(ca)?;
        if !Self::names(Some(&identity.chain), host) {
            return Err(TrustError::in_file(
                cert,
                format_args!("does not carry the DNS name {host}"),
            ));
        }
        let server = server_with(&identity, verifier(&roots, &[])?)?;
        Ok(Self { server, client: client_with(&identity, roots)?, expiry: identity.expiry()? })
    }

    /// A server that has no certificate to show, and so fails every handshake.
    pub fn admitting_nobody(&self) -> Arc<ServerConfig> {
        let mut config = ServerConfig::clone(&self.server);
        config.cert_resolver = Arc::new(rustls::server::ResolvesServerCertUsingSni::new());
        Arc::new(config)
    }

    /// Whether the chain was issued to this host.
    pub fn names(chain: Option<&[CertificateDer<'_>]>, host: &HostName) -> bool {
        is_issued_to(chain.unwrap_or_default(), host.as_str())
    }
}

/// Whether the chain's first certificate carries this DNS name or IP address.
pub fn is_issued_to(chain: &[CertificateDer<'_>], machine: &str) -> bool {
    let Some(own) = chain.first() else { return false };
    let Ok(certificate) = ParsedCertificate::try_from(own) else { return false };
    let Ok(name) = ServerName::try_from(machine) else { return false };
    rustls::client::verify_server_name(&certificate, &name).is_ok()
}

#[cfg(test)]
mod tests {
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::trust::authority::CertificateAuthority;

    #[tokio::test]
    async fn the_listener_that_admits_nobody_refuses_even_a_host_of_the_cluster() {
        let dir = tempfile::TempDir::new().unwrap();
        let authority = CertificateAuthority::open(&dir.path().join("ca"), "CA").unwrap();
        let own = dir.path().join("cn1");
        authority.issue(&own, "cn1", &["cn1"]).unwrap();
        let [cert, key] = ["crt", "key"].map(|it| own.with_extension(it));
        let tls = ClusterTls::load(&"cn1".parse().unwrap(), &authority.cert, &cert, &key).unwrap();
        for (server, is_admitted) in [(tls.server.clone(), true), (tls.admitting_nobody(), false)] {
            let (near, far) = tokio::io::duplex(1 << 16);
            let call =
                TlsConnector::from(tls.client.clone()).connect("cn1".try_into().unwrap(), near);
            let (_call, answer) = tokio::join!(call, TlsAcceptor::from(server).accept(far));
            assert_eq!(answer.is_ok(), is_admitted);
        }
    }
}
