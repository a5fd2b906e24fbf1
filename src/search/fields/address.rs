//! Converts between a pid and the address at which this Coordinating Node resolves it.
//!
//! The index holds only the pid, so it stays right when the node's base URL changes.

use crate::types::{BaseUrl, url};

#[derive(Debug, Clone)]
pub struct ResolveAddresses {
    prefix: String,
}

impl ResolveAddresses {
    pub fn new(base_url: &BaseUrl) -> Self {
        Self { prefix: format!("{base_url}/v2/resolve/") }
    }

    /// DataONE encodes colons here too, and clients compare these addresses as text.
    pub fn of(&self, pid: &str) -> String {
        format!("{}{}", self.prefix, url::encode(pid).replace(':', "%3A"))
    }

    pub fn pid_in(&self, address: &str) -> Option<String> {
        url::decode(address.strip_prefix(&self.prefix)?).ok()
    }
}
