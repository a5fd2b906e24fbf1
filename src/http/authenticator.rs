//! Who is calling: by client certificate, else by bearer token, else anonymous.

use std::net::IpAddr;
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use hyper::header::{AUTHORIZATION, HeaderMap, ORIGIN};

use super::listener::Peer;
use super::session::{Recognition, Session};
use crate::model::caller::Caller;
use crate::trust::{Credential, Keys, parse_certificates};
use crate::types::{ApiError, ErrorKind, Subject, Timestamp, url};

/// The names that Metacat uses behind a proxy, so that one proxy configuration serves both.
const PROXY_SECRET_HEADER: &str = "x-proxy-key";
const FORWARDED_CERTIFICATE_HEADER: &str = "ssl-client-cert";

pub struct Authenticator {
    pub admins: Vec<Subject>,
    pub proxy_secret: Option<String>,
}

pub fn header_text(headers: &HeaderMap, name: impl hyper::header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header_text(headers, AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

pub fn is_secret(given: Option<&str>, secret: &str) -> bool {
    !secret.is_empty()
        && given.is_some_and(|it| verify_slices_are_equal(it.as_bytes(), secret.as_bytes()).is_ok())
}

impl Authenticator {
    fn is_from_proxy(&self, headers: &HeaderMap) -> bool {
        self.proxy_secret
            .as_ref()
            .is_some_and(|secret| is_secret(header_text(headers, PROXY_SECRET_HEADER), secret))
    }

    /// Our proxy appends the address that it saw; whatever stands before it is the caller's own claim.
    pub fn address(&self, headers: &HeaderMap, peer: &Peer) -> IpAddr {
        let forwarded = header_text(headers, "x-forwarded-for")
            .and_then(|list| list.rsplit(',').next()?.trim().parse().ok());
        forwarded
            .filter(|_| self.is_from_proxy(headers))
            .unwrap_or(peer.address.ip())
            .to_canonical()
    }

    pub fn recognise(
        &self,
        only_reads: bool,
        headers: &HeaderMap,
        peer: &Peer,
        keys: Arc<Keys>,
    ) -> Result<Arc<Session>, ApiError> {
        // A browser presents its certificate for any site's form, so that must not authorize a change.
        let certificate_counts = only_reads || !headers.contains_key(ORIGIN);
        let forwarded = header_text(headers, FORWARDED_CERTIFICATE_HEADER)
            .filter(|it| !matches!(*it, "" | "(null)"));
        if self.is_from_proxy(headers) {
            if let Some(pem) = forwarded.filter(|_| certificate_counts) {
                let unreadable =
                    || ErrorKind::InvalidToken.because("the forwarded certificate is not PEM");
                let chain = parse_certificates(unfold(pem)?.as_bytes()).ok_or_else(unreadable)?;
                return Ok(self.session(keys.identify(&chain)?, true, &keys));
            }
        } else if certificate_counts && !peer.chain.is_empty() {
            return self.recognise_connection(peer, keys);
        }
        let claims_a_token = headers
            .get(AUTHORIZATION)
            .and_then(|it| it.as_bytes().get(..6))
            .is_some_and(|it| it.eq_ignore_ascii_case(b"bearer"));
        let has_certificate =
            if self.is_from_proxy(headers) { forwarded.is_some() } else { !peer.chain.is_empty() };
        if claims_a_token {
            Ok(self.session(keys.verify_token(bearer(headers).unwrap_or_default())?, false, &keys))
        } else if has_certificate {
            Err(ErrorKind::NotAuthorized.because(
                "a change that comes with an Origin header needs a token, not a certificate",
            ))
        } else {
            Ok(Session::anonymous())
        }
    }

    fn recognise_connection(&self, peer: &Peer, keys: Arc<Keys>) -> Result<Arc<Session>, ApiError> {
        let mut known = peer.recognised.lock();
        let is_current = |it: &&Recognition| {
            Arc::ptr_eq(&it.keys, &keys)
                && it.session.credential.iter().all(|it| Timestamp::now() < it.expires)
        };
        if let Some(recognition) = known.as_ref().filter(is_current) {
            return Ok(recognition.session.clone());
        }
        let session = self.session(keys.identify(&peer.chain)?, true, &keys);
        *known = Some(Recognition { keys, session: session.clone() });
        Ok(session)
    }

    fn session(&self, credential: Credential, has_certificate: bool, keys: &Keys) -> Arc<Session> {
        let admins = [self.admins.as_slice(), std::slice::from_ref(&keys.subject)].concat();
        let caller = Caller::authenticated(credential.subject.clone(), &credential.info, &admins);
        Arc::new(Session { caller, credential: Some(credential), has_certificate })
    }
}

/// nginx percent-encodes the PEM; Apache turns its line breaks into spaces.
fn unfold(header: &str) -> Result<String, ApiError> {
    let decoded = url::decode(header).map_err(|cause| ErrorKind::InvalidToken.because(cause))?;
    Ok(decoded.replace([' ', '\t'], "\n").replace("\nCERTIFICATE-", " CERTIFICATE-"))
}
