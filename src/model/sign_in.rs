//! A sign-in session lets a browser fetch tokens from any host, until it expires or is ended.

use serde::{Deserialize, Serialize};

use crate::types::{Hasher, Person, Timestamp};

/// The SHA-256 of a secret. Only that is stored, so that a backup lets nobody sign in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SecretDigest(pub String);

impl SecretDigest {
    pub fn of(secret: &str) -> Self {
        Self(Hasher::sha256().of(secret.as_bytes()).hex())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SignInSession {
    /// The digest of the secret in the browser's cookie.
    pub secret: SecretDigest,
    pub began: Timestamp,
}

/// The `state` parameter of one sign-in, which may complete only once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OneTimeState {
    pub digest: SecretDigest,
    pub expires: Timestamp,
}

/// The provider has vouched for a person, who gets a session, and an account if there is none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SignIn {
    pub person: Person,
    pub state: OneTimeState,
    pub session: SignInSession,
}
