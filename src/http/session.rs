//! A session says who is calling, once the credentials have been checked.

use std::sync::Arc;

use crate::model::caller::Caller;
use crate::trust::{Credential, Keys};

#[derive(Clone)]
pub struct Session {
    /// The caller as its credential alone shows it. Stored links and groups can change at any time, so
    /// they are looked up for each call and are never kept here.
    pub caller: Caller,
    /// `None` for an anonymous caller.
    pub credential: Option<Credential>,
    /// Whether the credential is a client certificate rather than a token.
    pub has_certificate: bool,
}

impl Session {
    pub fn anonymous() -> Arc<Self> {
        Arc::new(Self { caller: Caller::anonymous(), credential: None, has_certificate: false })
    }
}

/// The session that a connection's certificate gave, cached for the connection's later requests.
/// The certificate is verified again only when it has expired or our keys have been reloaded.
pub struct Recognition {
    /// The keys with which the certificate was verified.
    pub keys: Arc<Keys>,
    pub session: Arc<Session>,
}
