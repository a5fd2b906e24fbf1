//! The `[sign_in]` section of the configuration file names the OpenID Connect provider.

use std::path::PathBuf;

use openidconnect::IssuerUrl;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::model::settings::Period;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignInConfig {
    pub issuer: Option<String>,
    pub client_id: Option<String>,
    pub client_secret: Option<String>,
    /// It has no default, since a wrong one would give one provider's users the rights of another's.
    pub subject_prefix: Option<String>,
    pub signing_key: Option<PathBuf>,
    pub lifetime: Period,
    pub consumer_key: String,
}

impl Default for SignInConfig {
    fn default() -> Self {
        Self {
            issuer: None,
            client_id: None,
            client_secret: None,
            subject_prefix: None,
            signing_key: None,
            lifetime: Period::seconds(18 * 3600),
            consumer_key: "d1cn".into(),
        }
    }
}

/// The settings that sign-in cannot do without.
pub struct ProviderConfig {
    pub issuer: IssuerUrl,
    pub client_id: String,
    pub client_secret: String,
    pub subject_prefix: String,
}

/// Whether secrets may be sent to this URL: it has TLS, or is on this machine.
pub fn is_confidential(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
}

impl SignInConfig {
    pub fn is_on(&self) -> bool {
        self.issuer.is_some()
    }

    /// Absent if sign-in is off. An error says what the section lacks.
    pub fn provider(&self) -> Result<Option<ProviderConfig>, String> {
        let Some(issuer) = &self.issuer else {
            if self.client_id.is_some() || self.client_secret.is_some() {
                return Err("sign_in.issuer is missing, although a client is set".into());
            }
            return Ok(None);
        };
        let issuer = IssuerUrl::new(issuer.clone())
            .ok()
            .filter(|issuer| is_confidential(issuer.url()))
            .ok_or("sign_in.issuer must be an https URL, or an http URL on loopback")?;
        let required = |value: &Option<String>, key: &str| match value {
            Some(value) if !value.trim().is_empty() => Ok(value.clone()),
            _ => Err(format!("sign_in.{key} must be set when sign_in.issuer is")),
        };
        let client_id = required(&self.client_id, "client_id")?;
        let client_secret = required(&self.client_secret, "client_secret")?;
        let subject_prefix = self.subject_prefix.clone().ok_or(
            r#"sign_in.subject_prefix must be set when sign_in.issuer is; for ORCID it is "http://orcid.org/""#,
        )?;
        Ok(Some(ProviderConfig { issuer, client_id, client_secret, subject_prefix }))
    }
}
