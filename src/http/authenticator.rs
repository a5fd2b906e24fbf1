//! Finds out who is calling: from the client certificate, else from a bearer token. A caller with
//! neither is anonymous.
//!
//! Behind a reverse proxy, the certificate and the caller's address arrive in headers. Anyone can send
//! such headers, so they count only in a request that also carries the proxy's secret.

use std::net::IpAddr;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use hyper::header::{AUTHORIZATION, COOKIE, HeaderMap, HeaderValue};

use super::browsers::is_from_a_page;
use super::listener::ConnectionInfo;
use super::session::{Recognition, Session};
use crate::model::caller::Caller;
use crate::trust::{Credential, Keys, parse_certificates};
use crate::types::{ApiError, ErrorKind, Subject, Timestamp, url};

/// These two headers have the names that Metacat uses, so that one proxy configuration serves both.
const PROXY_SECRET_HEADER: &str = "x-proxy-key";
const FORWARDED_CERTIFICATE_HEADER: &str = "ssl-client-cert";

pub struct Authenticator {
    pub admins: Vec<Subject>,
    pub proxy_secret: Option<String>,
}

/// A header's value, if it is present and is visible ASCII.
pub fn header_text(headers: &HeaderMap, name: impl hyper::header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The values of the request's cookies that have this name.
pub fn cookies_named<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a str> {
    // Another site's cookie need not be ASCII, and must not hide ours.
    let lines = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes);
    let cookies = lines.flat_map(|line| line.split(|byte| *byte == b';'));
    cookies
        .filter_map(move |it| str::from_utf8(it).ok()?.trim().strip_prefix(name)?.strip_prefix('='))
}

/// The token in an `Authorization: Bearer` header.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header_text(headers, AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

/// Whether the `Authorization` header begins with "bearer", even if the rest is malformed.
fn claims_bearer_token(headers: &HeaderMap) -> bool {
    let scheme = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().get(..6));
    scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"))
}

/// The client certificate that a proxy passed on. An empty value or `(null)` means that there was none.
fn forwarded_certificate(headers: &HeaderMap) -> Option<&str> {
    header_text(headers, FORWARDED_CERTIFICATE_HEADER).filter(|pem| !matches!(*pem, "" | "(null)"))
}

/// Compares in constant time. An empty secret matches nothing.
pub fn is_secret(given: Option<&str>, secret: &str) -> bool {
    let Some(given) = given else { return false };
    !secret.is_empty() && verify_slices_are_equal(given.as_bytes(), secret.as_bytes()).is_ok()
}

#[derive(PartialEq, Eq)]
enum CredentialKind {
    Certificate,
    Token,
}

impl Authenticator {
    fn is_from_proxy(&self, headers: &HeaderMap) -> bool {
        self.proxy_secret
            .as_ref()
            .is_some_and(|secret| is_secret(header_text(headers, PROXY_SECRET_HEADER), secret))
    }

    /// The caller's IP address. Our proxy appends the address that it saw to `X-Forwarded-For`. Any
    /// earlier entry is the caller's own claim, and is ignored.
    pub fn address(&self, headers: &HeaderMap, peer: &ConnectionInfo) -> IpAddr {
        if self.is_from_proxy(headers)
            && let Some(list) = header_text(headers, "x-forwarded-for")
            && let Some(last) = list.rsplit(',').next()
            && let Ok(forwarded) = last.trim().parse::<IpAddr>()
        {
            return forwarded.to_canonical();
        }
        peer.address.ip().to_canonical()
    }

    /// Authenticates a request. `only_reads` says that the request changes nothing.
    pub fn recognise(
        &self,
        only_reads: bool,
        headers: &HeaderMap,
        peer: &ConnectionInfo,
        keys: Arc<Keys>,
    ) -> Result<Arc<Session>, ApiError> {
        // A browser presents its certificate to us whichever site's page sends the request.
        let certificate_counts = !is_from_a_page(headers);
        let mut has_ignored_certificate = false;
        if self.is_from_proxy(headers) {
            // The connection's own certificate would be the proxy's, so it is not looked at.
            if let Some(pem) = forwarded_certificate(headers) {
                if certificate_counts {
                    return self.recognise_forwarded(pem, &keys);
                }
                has_ignored_certificate = true;
            }
        } else if !peer.chain.is_empty() {
            if certificate_counts {
                return self.recognise_connection(peer, keys);
            }
            has_ignored_certificate = true;
        }

        if claims_bearer_token(headers) {
            let credential = keys.verify_token(bearer(headers).unwrap_or_default())?;
            return Ok(self.session(credential, CredentialKind::Token, &keys));
        }
        if has_ignored_certificate && !only_reads {
            return Err(ErrorKind::NotAuthorized.because(
                "a change that comes with an Origin header needs a token, not a certificate",
            ));
        }
        Ok(Session::anonymous())
    }

    fn recognise_forwarded(&self, header: &str, keys: &Keys) -> Result<Arc<Session>, ApiError> {
        let pem = restore_pem(header)?;
        let Some(chain) = parse_certificates(pem.as_bytes()) else {
            return Err(ErrorKind::InvalidToken.because("the forwarded certificate is not PEM"));
        };
        Ok(self.session(keys.identify(&chain)?, CredentialKind::Certificate, keys))
    }

    /// Verifies the connection's certificate, unless the result of an earlier request still holds.
    fn recognise_connection(
        &self,
        peer: &ConnectionInfo,
        keys: Arc<Keys>,
    ) -> Result<Arc<Session>, ApiError> {
        let mut cached = peer.recognised.lock();
        if let Some(recognition) = cached.as_ref()
            && Arc::ptr_eq(&recognition.keys, &keys)
            && recognition
                .session
                .credential
                .as_ref()
                .is_none_or(|it| Timestamp::now() < it.expires)
        {
            return Ok(recognition.session.clone());
        }
        let session = self.session(keys.identify(&peer.chain)?, CredentialKind::Certificate, &keys);
        *cached = Some(Recognition { keys, session: session.clone() });
        Ok(session)
    }

    fn session(&self, credential: Credential, kind: CredentialKind, keys: &Keys) -> Arc<Session> {
        // The subject of our own certificate is always an admin.
        let admins = [self.admins.as_slice(), std::slice::from_ref(&keys.subject)].concat();
        let caller = Caller::authenticated(credential.subject.clone(), &credential.info, &admins);
        let has_certificate = kind == CredentialKind::Certificate;
        Arc::new(Session { caller, credential: Some(credential), has_certificate })
    }
}

/// Undoes what a proxy did to fit PEM into a header: nginx percent-encodes it, and Apache turns its
/// line breaks into spaces.
fn restore_pem(header: &str) -> Result<String, ApiError> {
    let decoded = url::decode(header).map_err(|cause| ErrorKind::InvalidToken.because(cause))?;
    Ok(decoded.replace([' ', '\t'], "\n").replace("\nCERTIFICATE-", " CERTIFICATE-"))
}
