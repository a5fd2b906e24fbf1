//! Serves `/portal`, where a person signs in through an OpenID Connect provider and a web page then
//! fetches tokens for them.
//!
//! The session's cookie counts only here. DataONE's API takes the tokens, so no page can act through it
//! merely because the browser adds a cookie.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `endpoints.rs` | Signing in, handing out a token, and signing out. |
//! | `provider.rs` | The calls to the provider. |
//! | `person.rs` | The account that the provider's claims become. |
//! | `cookies.rs` | The cookies of an attempt and of a session. |
//! | `config.rs` | The `[sign_in]` section of the configuration file. |

mod config;
mod cookies;
mod endpoints;
mod person;
mod provider;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::{Method, header};
use url::Url;

pub use config::SignInConfig;

use super::browsers::{PageRights, WebOrigin};
use super::config::HttpConfig;
use super::limits::CallerLimits;
use super::params::Params;
use super::respond::{self, set_header, with_status};
use super::{Request, Response};
use crate::actors::FederationReader;
use crate::client::Transport;
use crate::cluster::Cluster;
use crate::model::caller::Caller;
use crate::trust::Trust;
use crate::types::{ApiError, ErrorKind, word_enum};
use cookies::PortalCookies;
use provider::Provider;

const USUAL_PATH: &str = "/portal";
/// This bounds a request as a whole, with its wait for the provider and for the cluster.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(40);

word_enum!(PortalEndpoint { OAuth = "oauth", Token = "token", Logout = "logout" });

impl PortalEndpoint {
    /// Its name in the metrics and the access log.
    pub fn name(self) -> &'static str {
        match self {
            Self::OAuth => "signIn",
            Self::Token => "getToken",
            Self::Logout => "signOut",
        }
    }
}

pub struct Portal {
    config: SignInConfig,
    /// The path beside that of the base URL, which a proxy may or may not pass on.
    path: String,
    /// The sites that may fetch tokens and that a browser may be sent back to: ours and those configured.
    origins: Vec<WebOrigin>,
    provider: Provider,
    cookies: PortalCookies,
    cluster: Cluster,
    trust: Arc<Trust>,
    federation: FederationReader,
}

fn plain_text(text: String) -> Response {
    let mut response = Response::new(text.into());
    set_header(&mut response, header::CONTENT_TYPE, "text/plain; charset=UTF-8");
    response
}

/// A person reads this in a browser, so it is no DataONE exception.
fn error_page(error: &ApiError) -> Response {
    with_status(plain_text(format!("{}\n", error.description)), error.status)
}

impl Portal {
    /// Absent if sign-in is off.
    pub fn new(
        config: SignInConfig,
        http: &HttpConfig,
        cluster: &Cluster,
        trust: &Arc<Trust>,
        federation: &FederationReader,
    ) -> Option<Self> {
        // The section has been validated, and a base URL is a URL.
        let provider = config.provider().ok()??;
        let base_url = Url::parse(&federation.read().cn.base_url.to_string()).ok()?;
        let path =
            format!("{}{USUAL_PATH}", base_url.path().strip_suffix("/cn").unwrap_or_default());
        let mut redirect_url = base_url.clone();
        redirect_url.set_path(&format!("{path}/{}", PortalEndpoint::OAuth));
        tracing::info!(issuer = provider.issuer.as_str(), %redirect_url, "sign-in is on");
        Some(Self {
            cookies: PortalCookies::new(path.clone(), &provider.client_secret),
            provider: Provider::new(provider, redirect_url, Transport::trusting(trust.clone())),
            origins: http.allowed_origins.iter().cloned().chain(WebOrigin::of(&base_url)).collect(),
            config,
            path,
            cluster: cluster.clone(),
            trust: trust.clone(),
            federation: federation.clone(),
        })
    }

    pub fn endpoint_at(&self, path: &str) -> Option<PortalEndpoint> {
        let rest = path.strip_prefix(&self.path).or_else(|| path.strip_prefix(USUAL_PATH))?;
        let name = rest.strip_prefix('/')?;
        PortalEndpoint::ALL.iter().copied().find(|it| it.as_str() == name.trim_end_matches('/'))
    }

    pub async fn respond(
        &self,
        endpoint: PortalEndpoint,
        request: Request,
        limits: &CallerLimits,
        address: IpAddr,
    ) -> Response {
        let (head, _body) = request.into_parts();
        // No other page may read anything here, not even without credentials.
        let page_rights = PageRights::of(&head.headers, false, &self.origins);
        let is_foreign =
            head.headers.contains_key(header::ORIGIN) && matches!(page_rights, PageRights::None);
        let answer = async {
            limits.check_rate(&Caller::anonymous(), address)?;
            let _permit = limits.requests.take(1)?;
            let params = Params::from_query(head.uri.query());
            match (&head.method, endpoint) {
                (&Method::OPTIONS, _) => Ok(respond::empty()),
                (&Method::GET, PortalEndpoint::Token) if is_foreign => {
                    Err(ErrorKind::NotAuthorized
                        .because("this page's origin is not in http.allowed_origins")
                        .with_status(403))
                }
                (&Method::GET, PortalEndpoint::Token) => self.token(&head.headers).await,
                (&Method::GET, PortalEndpoint::OAuth) => self.oauth(&params, &head.headers).await,
                (&Method::GET, PortalEndpoint::Logout) => {
                    self.sign_out(&params, &head.headers).await
                }
                _ => Err(ErrorKind::NotImplemented
                    .because("only GET is served here")
                    .with_status(405)),
            }
        };
        let mut response = match tokio::time::timeout(REQUEST_TIMEOUT, answer).await {
            Ok(answer) => answer.unwrap_or_else(|error| error_page(&error)),
            Err(_) => error_page(&ApiError::unavailable(
                "the provider or the cluster did not answer in time",
            )),
        };
        page_rights.add_headers(&mut response, &head.method);
        set_header(&mut response, header::CACHE_CONTROL, "no-store");
        set_header(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        set_header(&mut response, header::REFERRER_POLICY, "no-referrer");
        response
    }
}
