//! The portal's two cookies: one for a sign-in that is under way, and one for the session.
//!
//! Anyone can begin a sign-in, so that must not write to the cluster's state. The browser keeps the
//! attempt instead, under a signature that every host can check.

use std::time::Duration;

use aws_lc_rs::hmac;
use hyper::header::{HeaderMap, HeaderValue, SET_COOKIE};
use serde::{Deserialize, Serialize};

use crate::http::Response;
use crate::http::authenticator::{cookies_named, is_secret};
use crate::model::sign_in::{OneTimeState, SecretDigest};
use crate::trust::new_secret;
use crate::types::{ApiError, Subject, Timestamp};

/// How long a person has to sign in at the provider, where they may first have to register.
const ATTEMPT_LIFETIME: Duration = Duration::from_secs(1800);
/// A browser takes a cookie with this prefix only over TLS.
const ATTEMPT_COOKIE: &str = "__Secure-d1cn-attempt";
const SESSION_COOKIE: &str = "__Secure-d1cn-session";

/// A sign-in for which the browser has been sent to the provider.
#[derive(Serialize, Deserialize)]
pub struct SignInAttempt {
    pub state: String,
    pub nonce: String,
    /// The PKCE code verifier.
    pub verifier: String,
    /// Where the browser goes afterwards.
    pub target: Option<String>,
    pub expires: Timestamp,
}

impl SignInAttempt {
    pub fn new(target: Option<String>, now: Timestamp) -> Result<Self, ApiError> {
        Ok(Self {
            state: new_secret()?,
            nonce: new_secret()?,
            verifier: new_secret()?,
            target,
            expires: now + ATTEMPT_LIFETIME,
        })
    }

    pub fn one_time_state(&self) -> OneTimeState {
        OneTimeState { digest: SecretDigest::of(&self.state), expires: self.expires }
    }
}

/// What a browser shows to prove that it has a session.
pub struct SessionCookie {
    pub subject: Subject,
    secret: String,
}

impl SessionCookie {
    pub fn new(subject: Subject) -> Result<Self, ApiError> {
        Ok(Self { subject, secret: new_secret()? })
    }

    /// The session that the request claims. Only the store can tell whether it has that.
    pub fn in_request(headers: &HeaderMap) -> Option<Self> {
        let (subject, secret) = cookies_named(headers, SESSION_COOKIE).next()?.split_once('.')?;
        let subject = String::from_utf8(hex::decode(subject).ok()?).ok()?.parse().ok()?;
        Some(Self { subject, secret: secret.to_owned() })
    }

    pub fn digest(&self) -> SecretDigest {
        SecretDigest::of(&self.secret)
    }
}

pub struct PortalCookies {
    /// The portal's path as browsers see it. They send the cookies nowhere else.
    path: String,
    key: hmac::Key,
}

impl PortalCookies {
    /// The signing key is derived from the client's secret, because all hosts have that.
    pub fn new(path: String, client_secret: &str) -> Self {
        let from_secret = hmac::Key::new(hmac::HMAC_SHA256, client_secret.as_bytes());
        let derived = hmac::sign(&from_secret, ATTEMPT_COOKIE.as_bytes());
        Self { path, key: hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref()) }
    }

    /// `SameSite=None` lets MetacatUI fetch a token from another site.
    fn set(&self, response: &mut Response, name: &str, value: &str, lifetime: Duration) {
        let cookie = format!(
            "{name}={value}; Path={}; Max-Age={}; HttpOnly; Secure; SameSite=None",
            self.path,
            lifetime.as_secs()
        );
        if let Ok(cookie) = HeaderValue::try_from(cookie) {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
    }

    fn signature_of(&self, text: &str) -> String {
        hex::encode(hmac::sign(&self.key, text.as_bytes()))
    }

    pub fn set_attempt(&self, response: &mut Response, attempt: &SignInAttempt) {
        let content = hex::encode(serde_json::to_vec(attempt).unwrap_or_default());
        let value = format!("{}.{content}", self.signature_of(&content));
        self.set(response, ATTEMPT_COOKIE, &value, ATTEMPT_LIFETIME);
    }

    /// The attempt that this browser began, if it has this `state`.
    pub fn attempt(&self, headers: &HeaderMap, state: &str) -> Option<SignInAttempt> {
        let (signature, content) =
            cookies_named(headers, ATTEMPT_COOKIE).next()?.split_once('.')?;
        if !is_secret(Some(signature), &self.signature_of(content)) {
            return None;
        }
        let attempt: SignInAttempt = serde_json::from_slice(&hex::decode(content).ok()?).ok()?;
        is_secret(Some(state), &attempt.state).then_some(attempt)
    }

    pub fn clear_attempt(&self, response: &mut Response) {
        self.set(response, ATTEMPT_COOKIE, "", Duration::ZERO);
    }

    pub fn set_session(
        &self,
        response: &mut Response,
        session: &SessionCookie,
        lifetime: Duration,
    ) {
        let value = format!("{}.{}", hex::encode(session.subject.as_str()), session.secret);
        self.set(response, SESSION_COOKIE, &value, lifetime);
    }

    pub fn clear_session(&self, response: &mut Response) {
        self.set(response, SESSION_COOKIE, "", Duration::ZERO);
    }
}
