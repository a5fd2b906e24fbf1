//! From a request to its handler: finding the route, applying the limits, and reporting a refusal.

use std::sync::Arc;
use std::time::Instant;

use hyper::Method;
use hyper::header::{self, HeaderMap};
use rustls::ServerConfig;

use super::api::Api;
use super::call::Call;
use super::nodes;
use super::routes::{ROUTES, Route, RouteClass};
use crate::http::authenticator::header_text;
use crate::http::listener::{Peer, Service};
use crate::http::params::{Params, discard, read_body};
use crate::http::respond::{self, DATAONE_HEADERS, set_header};
use crate::http::session::Session;
use crate::http::{Request, Response, health};
use crate::types::{
    ApiError, ApiVersion, DetailCode, ErrorDocument, ErrorKind, Subject, excerpt, url,
};

/// Bodies up to this size need no share of the memory budget, so callbacks always fit.
const MAX_SMALL_BODY_BYTES: usize = 32 << 10;
const MAX_UPLOAD_BYTES: usize = 64 << 20;

struct MatchedRoute {
    route: &'static Route,
    version: ApiVersion,
    /// What follows the route's path, still percent-encoded.
    tail: String,
}

impl Api {
    fn target(&self, method: &Method, path: &str) -> Result<MatchedRoute, ApiError> {
        let split = |base: &str| {
            let rest = path.strip_prefix(base)?.strip_prefix('/')?;
            let (version, rest) = rest.split_once('/').unwrap_or((rest, ""));
            Some((*ApiVersion::ALL.iter().find(|it| it.as_str() == version)?, rest))
        };
        let unknown =
            || ErrorKind::NotFound.because(format_args!("no method is at {}", excerpt(path, 100)));
        let (version, rest) =
            split(&self.base_path).or_else(|| split("/cn")).ok_or_else(unknown)?;
        let mut at_path = ROUTES
            .iter()
            .filter(|it| it.since <= version)
            .filter_map(|it| Some((it, it.tail_of(rest)?)))
            .peekable();
        at_path.peek().ok_or_else(unknown)?;
        let found = at_path.clone().find(|(route, _)| route.verb == *method);
        let found = found.or_else(|| {
            at_path.find(|(route, _)| route.verb == Method::GET && method == Method::HEAD)
        });
        let wrong_verb = || {
            ErrorKind::NotImplemented
                .because(format_args!("{method} is not served at this path"))
                .with_status(405)
        };
        found
            .map(|(route, tail)| MatchedRoute { route, version, tail: tail.to_owned() })
            .ok_or_else(wrong_verb)
    }

    async fn dispatch(
        self: &Arc<Self>,
        target: &MatchedRoute,
        request: Request,
        peer: &Peer,
        session: Arc<Session>,
    ) -> Result<Response, ApiError> {
        let (route, (head, mut body)) = (target.route, request.into_parts());
        let is_node = || {
            self.cluster
                .store()
                .cached()
                .registry
                .all_approved()
                .any(|it| session.caller.is_node(it))
        };
        let class = match route.class {
            RouteClass::Read if session.credential.is_some() && is_node() => RouteClass::Callback,
            class => class,
        };
        nodes::note_certificate(self, &session);
        if !matches!(class, RouteClass::Always | RouteClass::Callback) {
            self.limits
                .check_rate(&session.caller, self.authenticator.address(&head.headers, peer))?;
        }
        // Before a place is taken, so that a slow sender holds none.
        let (mut params, mut budget) = (Params::from_query(head.uri.query()), Vec::new());
        if !head.method.is_safe() {
            let may_upload = class == RouteClass::Upload && session.caller.is_admin;
            let limit = if may_upload { MAX_UPLOAD_BYTES } else { self.config.max_body.0 as usize };
            let read = read_body(&mut body, limit, self.config.read_timeout.0, |added, total| {
                budget.extend(
                    (total > MAX_SMALL_BODY_BYTES)
                        .then(|| self.limits.body_bytes.take(added as u32))
                        .transpose()?,
                );
                Ok(())
            });
            let bytes = read.await;
            if bytes.as_ref().is_err_and(|it| it.status == 413)
                && !head.headers.contains_key(header::EXPECT)
            {
                discard(body).await;
            }
            params.add_body(&head.headers, bytes?).await?;
            peer.has_sent_its_body();
        }
        let _place = match class {
            RouteClass::Always => None,
            RouteClass::Callback => Some(self.limits.callbacks.take(1)?),
            _ => Some(self.limits.requests.take(1)?),
        };
        let (version, tail, headers) = (target.version, target.tail.clone(), head.headers);
        let mut call = Call { api: self.clone(), version, tail, params, session, headers };
        let lag = if class == RouteClass::Always { Ok(()) } else { self.cluster.catch_up().await };
        let response = match lag {
            Ok(()) => (route.handler)(&call).await?,
            Err(cause)
                if route.class == RouteClass::Read
                    && self.cluster.was_current_within(self.config.stale_reads.0) =>
            {
                // Rights may have been withdrawn meanwhile, so only what anyone may see is served.
                call.session = Session::anonymous();
                let mut response = (route.handler)(&call).await.map_err(|_| cause)?;
                set_header(&mut response, "DataONE-Stale", true);
                response
            }
            Err(cause) => return Err(cause.into()),
        };
        let is_document =
            header_text(response.headers(), header::CONTENT_TYPE) == Some(respond::XML);
        if is_document && head.method.is_safe() && !accepts_xml(&call.headers) {
            return Err(ErrorKind::NotImplemented
                .because("this method answers only in text/xml")
                .with_status(406));
        }
        Ok(response)
    }

    fn refuse(
        &self,
        mut error: ApiError,
        target: Option<&MatchedRoute>,
        method: &Method,
    ) -> Response {
        // GMN takes a 401 from this method for a yes, whatever its cause.
        if error.status == 401 && target.is_some_and(|it| it.route.name == "isNodeAuthorized") {
            error.status = 403;
        }
        let detail_code =
            target.map_or(DetailCode::UNSPECIFIED, |it| it.route.detail_code(error.kind));
        let pid = target
            .filter(|it| it.route.names_an_object())
            .and_then(|it| url::decode(&it.tail).ok()?.parse().ok());
        respond::error(
            &ErrorDocument {
                error,
                detail_code,
                pid,
                node: Some(self.federation.read().cn.id.clone()),
            },
            method,
        )
    }
}

impl Service for Api {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        Some(self.trust.keys().server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, peer: Arc<Peer>) -> Response {
        let (began, method, uri) =
            (Instant::now(), request.method().clone(), request.uri().clone());
        let (from_browser, address) = (
            request.headers().contains_key(header::ORIGIN),
            self.authenticator.address(request.headers(), &peer),
        );
        if let Some(health) = health::answer(&method, uri.path(), &self.cluster).await {
            return health;
        }
        let target = self.target(&method, uri.path());
        let only_reads =
            method.is_safe() || target.as_ref().is_ok_and(|it| it.route.class == RouteClass::Read);
        let session = match &target {
            Ok(target) if target.route.class == RouteClass::Always => Ok(Session::anonymous()),
            _ => self.authenticator.recognise(
                only_reads,
                request.headers(),
                &peer,
                self.trust.keys(),
            ),
        };
        let outcome = match (&target, session.clone()) {
            _ if method == Method::OPTIONS => Ok(respond::empty()),
            (Err(error), _) => Err(error.clone()),
            (_, Err(error)) => Err(error),
            (Ok(target), Ok(session)) => self.dispatch(target, request, &peer, session).await,
        };
        let target = target.ok();
        let mut response =
            outcome.unwrap_or_else(|error| self.refuse(error, target.as_ref(), &method));
        if from_browser && only_reads {
            allow_browsers(&mut response, &method);
        }
        respond::spell_headers(&mut response).await;
        let (name, status) =
            (target.map_or("unknown", |it| it.route.name), response.status().as_u16());
        self.traffic.note(name, status, began.elapsed());
        let subject =
            session.as_ref().ok().and_then(|it| it.caller.subject.as_ref()).map(Subject::as_str);
        tracing::debug!(target: "access", %address, subject, %method, path = uri.path(), name, status, elapsed = ?began.elapsed());
        response
    }
}

fn accepts_xml(headers: &HeaderMap) -> bool {
    let fits =
        |range: &str| ["*/*", "text/*", "application/*", "xml"].iter().any(|it| range.contains(it));
    header_text(headers, header::ACCEPT)
        .is_none_or(|accept| accept.trim().is_empty() || fits(&accept.to_ascii_lowercase()))
}

/// Any origin may read, but without a browser's ambient credentials: a token must be sent on purpose.
fn allow_browsers(response: &mut Response, method: &Method) {
    set_header(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, "*");
    set_header(
        response,
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        format_args!("Location, Retry-After, {}", DATAONE_HEADERS.join(", ")),
    );
    if method == Method::OPTIONS {
        set_header(response, header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, OPTIONS");
        set_header(
            response,
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            "Authorization, Content-Type, Last-Event-ID",
        );
        set_header(response, header::ACCESS_CONTROL_MAX_AGE, 86_400);
    }
}
