//! Who is calling, once the credentials have been checked.

use std::sync::Arc;

use crate::model::caller::Caller;
use crate::trust::{Credential, Keys};

#[derive(Clone)]
pub struct Session {
    pub caller: Caller,
    pub credential: Option<Credential>,
    pub has_certificate: bool,
}

impl Session {
    pub fn anonymous() -> Arc<Self> {
        Arc::new(Self { caller: Caller::anonymous(), credential: None, has_certificate: false })
    }
}

/// A connection's certificate is judged again only when it or our keys have aged.
pub struct Recognition {
    pub keys: Arc<Keys>,
    pub session: Arc<Session>,
}
