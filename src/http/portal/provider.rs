//! Speaks OpenID Connect with the provider: the authorization code flow, with PKCE and a nonce.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::header::CONTENT_TYPE;
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreIdToken, CoreIdTokenClaims,
    CoreProviderMetadata, CoreUserInfoClaims,
};
use openidconnect::{
    AccessToken, AsyncHttpClient, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken,
    EndpointMaybeSet, EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, LocalizedClaim,
    Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl,
    RequestTokenError, Scope, SubjectIdentifier, TokenResponse,
};
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use super::config::{ProviderConfig, is_confidential};
use super::cookies::SignInAttempt;
use super::person::ProviderClaims;
use crate::client::{CallError, Outgoing, Transport};
use crate::trust::describe;
use crate::types::{ApiError, ErrorKind, excerpt};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;
/// For how long the provider's metadata and keys are used before they are fetched again.
const METADATA_LIFETIME: Duration = Duration::from_secs(600);
/// The same, for an ID token that those keys do not verify. The provider may have a new key.
const METADATA_LIFETIME_IN_DOUBT: Duration = Duration::from_secs(1);
const PROFILE_SCOPE: &str = "profile";

/// A client with the endpoints that discovery gives.
type DiscoveredClient = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

struct Discovery {
    at: Instant,
    client: DiscoveredClient,
    /// Whether the provider offers the scope that has a person's names. ORCID gives them without it.
    has_profile_scope: bool,
}

pub struct Provider {
    config: ProviderConfig,
    redirect_url: RedirectUrl,
    http: ProviderHttp,
    /// The lock is held during a discovery, so that callers share one.
    discovery: Mutex<Option<Arc<Discovery>>>,
}

/// Carries the library's requests over our own connections, with their limits on size and time.
struct ProviderHttp(Transport);

impl<'c> AsyncHttpClient<'c> for ProviderHttp {
    type Error = CallError;
    type Future = BoxFuture<'c, Result<HttpResponse, CallError>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}

impl ProviderHttp {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, CallError> {
        let (head, body) = request.into_parts();
        let url = head.uri.to_string();
        if !Url::parse(&url).is_ok_and(|url| is_confidential(&url)) {
            return Err(CallError::Malformed(format!(
                "{} is not an https URL",
                excerpt(&url, 200)
            )));
        }
        let mut outgoing = Outgoing::new(head.method, url, CALL_TIMEOUT);
        outgoing.body = body.into();
        outgoing.follows_redirects = false;
        for (name, value) in &head.headers {
            outgoing.headers.push((name.clone(), value.to_str().unwrap_or_default().to_owned()));
        }
        let mut reply = self.0.send(outgoing).await?;
        let mut response = hyper::Response::builder().status(reply.status);
        if let Some(media_type) = reply.header(CONTENT_TYPE) {
            response = response.header(CONTENT_TYPE, media_type);
        }
        let body = reply.bytes(MAX_REPLY_BYTES).await?;
        response.body(body).map_err(|cause| CallError::Malformed(cause.to_string()))
    }
}

/// The provider cannot be reached, or its answer is of no use. The operator has to know that too.
fn provider_failure(step: &str, cause: &(dyn Error + 'static)) -> ApiError {
    let cause = excerpt(&describe(cause), 400);
    tracing::warn!(step, cause, "the sign-in provider failed");
    ErrorKind::ServiceFailure.because(format_args!("{step} failed: {cause}")).with_status(502)
}

/// A claim's value in no particular language, or else in any.
fn text_of<T: std::ops::Deref<Target = String>>(
    claim: Option<&LocalizedClaim<T>>,
) -> Option<String> {
    let claim = claim?;
    let value = claim.get(None).or_else(|| claim.iter().next().map(|(_, value)| value))?;
    Some(String::clone(value))
}

impl Provider {
    pub fn new(config: ProviderConfig, redirect_url: Url, transport: Transport) -> Self {
        Self {
            config,
            redirect_url: RedirectUrl::from_url(redirect_url),
            http: ProviderHttp(transport),
            discovery: Mutex::default(),
        }
    }

    /// Fetches the provider's metadata and keys, unless they are younger than `max_age`.
    async fn discover(&self, max_age: Duration) -> Result<Arc<Discovery>, ApiError> {
        let mut kept = self.discovery.lock().await;
        if let Some(discovery) = kept.as_ref().filter(|it| it.at.elapsed() < max_age) {
            return Ok(discovery.clone());
        }
        let metadata = CoreProviderMetadata::discover_async(self.config.issuer.clone(), &self.http)
            .await
            .map_err(|cause| provider_failure("reading the provider's configuration", &cause))?;
        let scopes = metadata.scopes_supported();
        let has_profile_scope =
            scopes.is_some_and(|all| all.iter().any(|it| **it == PROFILE_SCOPE));
        // ORCID takes the secret only in the body. Any provider that lists nothing takes it in a header.
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_header =
            methods.is_none_or(|it| it.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let id = ClientId::new(self.config.client_id.clone());
        let secret = ClientSecret::new(self.config.client_secret.clone());
        let client = CoreClient::from_provider_metadata(metadata, id, Some(secret))
            .set_redirect_uri(self.redirect_url.clone())
            .set_auth_type(if takes_header { AuthType::BasicAuth } else { AuthType::RequestBody });
        let discovery = Arc::new(Discovery { at: Instant::now(), client, has_profile_scope });
        Ok(kept.insert(discovery).clone())
    }

    /// Where to send the browser to begin this attempt.
    pub async fn authorization_url(&self, attempt: &SignInAttempt) -> Result<Url, ApiError> {
        let discovery = self.discover(METADATA_LIFETIME).await?;
        let state = CsrfToken::new(attempt.state.clone());
        let nonce = Nonce::new(attempt.nonce.clone());
        let verifier = PkceCodeVerifier::new(attempt.verifier.clone());
        let mut request = discovery
            .client
            .authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce)
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier));
        if discovery.has_profile_scope {
            request = request.add_scope(Scope::new(PROFILE_SCOPE.into()));
        }
        let (url, _state, _nonce) = request.url();
        Ok(url)
    }

    /// Trades the code that the browser brought back for the provider's word on who has signed in.
    pub async fn redeem(
        &self,
        code: String,
        attempt: &SignInAttempt,
    ) -> Result<ProviderClaims, ApiError> {
        const STEP: &str = "redeeming the code at the provider";
        let discovery = self.discover(METADATA_LIFETIME).await?;
        let request = discovery
            .client
            .exchange_code(AuthorizationCode::new(code))
            .map_err(|cause| provider_failure(STEP, &cause))?
            .set_pkce_verifier(PkceCodeVerifier::new(attempt.verifier.clone()));
        let tokens = match request.request_async(&self.http).await {
            Ok(tokens) => tokens,
            // Any caller can bring a bad code, so this is no news for the operator.
            Err(RequestTokenError::ServerResponse(refusal))
                if refusal.error().as_ref() == "invalid_grant" =>
            {
                return Err(
                    ErrorKind::InvalidRequest.because("code: the provider does not accept it")
                );
            }
            Err(RequestTokenError::ServerResponse(refusal))
                if refusal.error().as_ref() == "invalid_client" =>
            {
                let cause = "it does not accept sign_in.client_id and sign_in.client_secret";
                return Err(provider_failure(STEP, &CallError::Malformed(cause.into())));
            }
            Err(cause) => return Err(provider_failure(STEP, &cause)),
        };
        let Some(id_token) = tokens.id_token() else {
            return Err(provider_failure(
                STEP,
                &CallError::Malformed("there is no ID token".into()),
            ));
        };
        let verified = self.verify(id_token, attempt, &discovery).await?;
        let claims = ProviderClaims {
            subject: format!("{}{}", self.config.subject_prefix, verified.subject().as_str()),
            given_name: text_of(verified.given_name()),
            family_name: text_of(verified.family_name()),
            name: text_of(verified.name()),
        };
        if verified.subject().is_empty() {
            return Err(provider_failure(
                STEP,
                &CallError::Malformed("the claim sub is empty".into()),
            ));
        }
        if claims.has_a_name() {
            return Ok(claims);
        }
        Ok(self.with_user_info(claims, verified.subject(), tokens.access_token(), &discovery).await)
    }

    /// Checks the ID token's signature, issuer, audience, expiry and nonce.
    async fn verify<'t>(
        &self,
        id_token: &'t CoreIdToken,
        attempt: &SignInAttempt,
        discovery: &Discovery,
    ) -> Result<&'t CoreIdTokenClaims, ApiError> {
        let nonce = Nonce::new(attempt.nonce.clone());
        let check = |by: &Discovery| id_token.claims(&by.client.id_token_verifier(), &nonce);
        if let Ok(claims) = check(discovery) {
            return Ok(claims);
        }
        let fresh = self.discover(METADATA_LIFETIME_IN_DOUBT).await?;
        check(&fresh).map_err(|cause| provider_failure("verifying the provider's ID token", &cause))
    }

    /// Asks for the names that the ID token lacks. A person can sign in without them.
    async fn with_user_info(
        &self,
        claims: ProviderClaims,
        subject: &SubjectIdentifier,
        access_token: &AccessToken,
        discovery: &Discovery,
    ) -> ProviderClaims {
        let Ok(request) = discovery.client.user_info(access_token.clone(), Some(subject.clone()))
        else {
            return claims;
        };
        let answer: Result<CoreUserInfoClaims, _> = request.request_async(&self.http).await;
        match answer {
            Ok(info) => ProviderClaims {
                given_name: text_of(info.given_name()),
                family_name: text_of(info.family_name()),
                name: text_of(info.name()),
                ..claims
            },
            Err(cause) => {
                tracing::debug!(cause = describe(&cause), "the provider gave no names");
                claims
            }
        }
    }
}
