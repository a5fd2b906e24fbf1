//! What the portal's three endpoints do: `oauth` begins and completes a sign-in, `token` hands out a token
//! for the session, and `logout` ends the session.

use hyper::header::{HeaderMap, LOCATION};
use url::Url;

use super::cookies::{SessionCookie, SignInAttempt};
use super::person::{check_may_sign_in, full_name};
use super::{Portal, error_page, plain_text};
use crate::http::Response;
use crate::http::browsers::WebOrigin;
use crate::http::params::Params;
use crate::http::respond::{empty, set_header, with_status};
use crate::model::command::{Command, Op};
use crate::model::sign_in::{SignIn, SignInSession};
use crate::rules::time::dates::lies_ahead;
use crate::store::blocking;
use crate::trust::TokenClaims;
use crate::types::ErrorKind::{InvalidRequest, NotAuthorized, ServiceFailure};
use crate::types::{ApiError, excerpt};

/// The return address is kept in a cookie, and a browser drops a cookie of more than 4 KiB.
const MAX_TARGET_BYTES: usize = 1500;

fn redirect(url: &str) -> Response {
    let mut response = with_status(empty(), 302);
    set_header(&mut response, LOCATION, url);
    response
}

/// Sends the browser back, or tells the person `news` if there is nowhere to go back to.
fn go_back(target: Option<&str>, news: &str) -> Response {
    target.map_or_else(|| plain_text(format!("{news}\n")), redirect)
}

impl Portal {
    /// The address to return to, as a browser will read it. It must be on an allowed site, or a link to
    /// this Coordinating Node could lead anywhere.
    fn target(&self, params: &Params) -> Result<Option<String>, ApiError> {
        let Some(text) = params.optional::<String>("target")? else { return Ok(None) };
        let is_allowed = |url: &Url| {
            url.username().is_empty()
                && url.password().is_none()
                && WebOrigin::of(url).is_some_and(|origin| self.origins.contains(&origin))
        };
        let Some(mut url) = Url::parse(&text).ok().filter(is_allowed) else {
            let text = excerpt(&text, 200);
            let flaw = format_args!("target: \"{text}\" is on no site in http.allowed_origins");
            return Err(InvalidRequest.because(flaw));
        };
        if url.as_str().len() > MAX_TARGET_BYTES {
            // The site's front page is better than no sign-in from a page with a long address.
            url = url.join("/").map_err(|cause| InvalidRequest.because(cause))?;
        }
        Ok(Some(url.into()))
    }

    pub(super) async fn oauth(
        &self,
        params: &Params,
        headers: &HeaderMap,
    ) -> Result<Response, ApiError> {
        if params.optional::<String>("action")?.as_deref() == Some("start") {
            return self.begin(params).await;
        }
        let state: String = params.required("state")?;
        let attempt = self.cookies.attempt(headers, &state);
        let Some(attempt) = attempt.filter(|it| self.federation.read().now < it.expires) else {
            return Err(InvalidRequest.because(
                "state: this browser began no such sign-in, or too long ago; sign in again",
            ));
        };
        let answer = self.complete(&attempt, params).await;
        let mut response = answer.unwrap_or_else(|error| error_page(&error));
        self.cookies.clear_attempt(&mut response);
        Ok(response)
    }

    async fn begin(&self, params: &Params) -> Result<Response, ApiError> {
        let attempt = SignInAttempt::new(self.target(params)?, self.federation.read().now)?;
        let mut response = redirect(self.provider.authorization_url(&attempt).await?.as_str());
        self.cookies.set_attempt(&mut response, &attempt);
        Ok(response)
    }

    /// Takes the provider's answer to an attempt, which the browser has brought back.
    async fn complete(
        &self,
        attempt: &SignInAttempt,
        params: &Params,
    ) -> Result<Response, ApiError> {
        let target = attempt.target.as_deref();
        match params.optional::<String>("error")?.as_deref() {
            None => {}
            // The person has declined, and goes back without a session.
            Some("access_denied") => return Ok(go_back(target, "You are not signed in.")),
            Some(error) => {
                let refusal =
                    format_args!("the provider refused the sign-in: {}", excerpt(error, 100));
                return Err(NotAuthorized.because(refusal).with_status(403));
            }
        }
        // `apply` checks this too, but by then the provider has been asked.
        let state = attempt.one_time_state();
        self.cluster.catch_up().await?;
        if self.cluster.store().look_up_for_caller(|view| view.is_state_used(&state)).await? {
            return Err(InvalidRequest.because("state: has been used before"));
        }

        let person =
            self.provider.redeem(params.required("code")?, attempt).await?.into_person()?;
        let federation = self.federation.read();
        check_may_sign_in(&person.subject, &federation.node_subjects())?;
        let cookie = SessionCookie::new(person.subject.clone())?;
        let session = SignInSession { secret: cookie.digest(), began: federation.earliest() };
        let sign_in = Op::SignIn(Box::new(SignIn { person, state, session }));
        self.cluster.commit(Command::once(sign_in)).await?;

        let mut response = go_back(target, "You are signed in.");
        self.cookies.set_session(&mut response, &cookie, self.config.lifetime.0);
        Ok(response)
    }

    /// The session that the request's cookie names, if that is stored and has not expired.
    async fn session(&self, headers: &HeaderMap) -> Result<Option<SessionCookie>, ApiError> {
        let Some(cookie) = SessionCookie::in_request(headers) else { return Ok(None) };
        self.cluster.catch_up().await?;
        let store = self.cluster.store();
        let sessions =
            store.look_up_for_caller(|view| view.sign_in_sessions(&cookie.subject)).await?;
        let now = self.federation.read().now;
        let digest = cookie.digest();
        // A session that begins in the future was dated by a clock that was ahead.
        let is_current = |began| now < began + self.config.lifetime.0 && !lies_ahead(began, now);
        let is_valid = sessions.iter().any(|it| it.secret == digest && is_current(it.began));
        Ok(is_valid.then_some(cookie))
    }

    /// Without a session the answer is a success with an empty body, which is how MetacatUI learns that
    /// nobody is signed in.
    pub(super) async fn token(&self, headers: &HeaderMap) -> Result<Response, ApiError> {
        let nobody = || Ok(plain_text(String::new()));
        let Some(cookie) = self.session(headers).await? else { return nobody() };
        let store = self.cluster.store();
        let entry = store.look_up_for_caller(|view| view.subject_entry(&cookie.subject)).await?;
        let Some(entry) = entry else { return nobody() };
        let Some(account) = &entry.account else { return nobody() };
        let federation = self.federation.read();
        check_may_sign_in(&entry.subject, &federation.node_subjects())?;

        // A token cannot be revoked, so a clock that may be ahead must not lengthen its life.
        let claims = TokenClaims::new(
            entry.subject.clone(),
            full_name(account, &entry.subject),
            self.config.consumer_key.clone(),
            federation.earliest(),
            self.config.lifetime.0,
        );
        let keys = self.trust.keys();
        let signed = blocking(move || Ok(keys.signer.as_ref().map(|it| it.sign(&claims)))).await?;
        match signed {
            Some(token) => Ok(plain_text(token.map_err(|cause| ServiceFailure.because(cause))?)),
            None => Err(ServiceFailure.because("no key signs tokens")),
        }
    }

    /// The session ends even if the return address is refused.
    pub(super) async fn sign_out(
        &self,
        params: &Params,
        headers: &HeaderMap,
    ) -> Result<Response, ApiError> {
        if let Some(cookie) = self.session(headers).await? {
            let sign_out = Op::SignOut { session: cookie.digest(), subject: cookie.subject };
            self.cluster.commit(Command::new(sign_out)).await?;
        }
        let mut response = match self.target(params) {
            Ok(target) => go_back(target.as_deref(), "You are signed out."),
            Err(error) => error_page(&error),
        };
        self.cookies.clear_session(&mut response);
        Ok(response)
    }
}
