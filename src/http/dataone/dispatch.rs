//! Takes a request to its handler, and the handler's result back to the caller.
//!
//! `respond` finds the route and authenticates the caller. `dispatch` applies the limits, reads the body
//! and runs the handler. `respond` then turns any error into a DataONE exception, and counts the request.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hyper::Method;
use hyper::body::Incoming;
use hyper::header::{self, HeaderMap};
use rustls::ServerConfig;
use tokio::sync::OwnedSemaphorePermit;

use super::api::Api;
use super::call::{Answer, ApiCall};
use super::recognition;
use super::routes::{ROUTES, Route, RouteClass};
use crate::http::authenticator::header_text;
use crate::http::browsers::{PageRights, intended_method};
use crate::http::listener::{ConnectionInfo, HttpService};
use crate::http::params::{Params, discard, read_body};
use crate::http::respond::{self, set_header};
use crate::http::session::Session;
use crate::http::{Request, Response, health};
use crate::types::{
    ApiError, ApiVersion, DetailCode, ErrorDocument, ErrorKind, Subject, excerpt, url,
};

/// Bodies up to this size need no share of the memory budget, so callbacks always fit.
const MAX_SMALL_BODY_BYTES: usize = 32 << 10;
const MAX_UPLOAD_BYTES: usize = 64 << 20;

/// The route that a request is for, and what else its path says.
struct MatchedRoute {
    route: &'static Route,
    version: ApiVersion,
    /// What follows the route's path, still percent-encoded.
    tail: String,
}

/// Splits `BASE/v2/REST` into the version and the rest. The bare base stands for `BASE/v2/`, since
/// a client reads the node document there to learn which versions there are.
fn split_version<'a>(path: &'a str, base: &str) -> Option<(ApiVersion, &'a str)> {
    let below_base = match path.strip_prefix(base)? {
        "" | "/" => return Some((ApiVersion::V2, "")),
        longer => longer.strip_prefix('/')?,
    };
    let (name, rest) = below_base.split_once('/').unwrap_or((below_base, ""));
    let version = ApiVersion::ALL.iter().find(|version| version.as_str() == name)?;
    Some((*version, rest))
}

fn is_a_read(method: &Method, class: Option<RouteClass>) -> bool {
    method.is_safe() || class == Some(RouteClass::Read)
}

impl Api {
    fn match_route(&self, method: &Method, path: &str) -> Result<MatchedRoute, ApiError> {
        let not_found =
            || ErrorKind::NotFound.because(format_args!("no method is at {}", excerpt(path, 100)));
        let (version, rest) = split_version(path, &self.base_path)
            .or_else(|| split_version(path, "/cn"))
            .ok_or_else(not_found)?;
        let at_path = || {
            let in_version = ROUTES.iter().filter(move |route| route.since <= version);
            in_version.filter_map(move |route| Some((route, route.tail_of(rest)?)))
        };
        let with_verb = |verb: &Method| at_path().find(|(route, _)| route.verb == *verb);

        let mut found = with_verb(method);
        if found.is_none() && method == Method::HEAD {
            found = with_verb(&Method::GET);
        }
        match found {
            Some((route, tail)) => Ok(MatchedRoute { route, version, tail: tail.to_owned() }),
            None if at_path().next().is_none() => Err(not_found()),
            None => Err(ErrorKind::NotImplemented
                .because(format_args!("{method} is not served at this path"))
                .with_status(405)),
        }
    }

    /// Whether the request changes nothing. `class` is that of its route. For a preflight, the question
    /// is asked of the request to come.
    fn only_reads(&self, request: &Request, class: Option<RouteClass>) -> bool {
        if request.method() == Method::OPTIONS
            && let Some(intended) = intended_method(request.headers())
        {
            let matched = self.match_route(&intended, request.uri().path());
            return is_a_read(&intended, matched.ok().map(|matched| matched.route.class));
        }
        is_a_read(request.method(), class)
    }

    /// Applies the limits, reads the parameters and runs the handler.
    async fn dispatch(
        self: &Arc<Self>,
        matched: &MatchedRoute,
        request: Request,
        peer: &ConnectionInfo,
        session: Arc<Session>,
    ) -> Answer {
        let (head, mut body) = request.into_parts();
        let class = self.class_for_limits(matched.route, &session);
        recognition::note_certificate(self, &session);
        if !matches!(class, RouteClass::Always | RouteClass::Callback) {
            let address = self.authenticator.address(&head.headers, peer);
            self.limits.check_rate(&session.caller, address)?;
        }

        // The body is read before the request takes its permit, so that a slow sender holds none.
        let mut params = Params::from_query(head.uri.query());
        let mut memory_permits = Vec::new();
        if !head.method.is_safe() {
            let limit = self.max_body_bytes(class, &session);
            let bytes = match self.read_within_budget(&mut body, limit, &mut memory_permits).await {
                Ok(bytes) => bytes,
                Err(error) => {
                    // A client that sent `Expect` waits for our answer before it sends the body.
                    if error.status == 413 && !head.headers.contains_key(header::EXPECT) {
                        discard(body).await;
                    }
                    return Err(error);
                }
            };
            params.add_body(&head.headers, bytes).await?;
            peer.note_body_received();
        }
        let _request_permit = match class {
            RouteClass::Always => None,
            RouteClass::Callback => Some(self.limits.callbacks.take(1)?),
            _ => Some(self.limits.requests.take(1)?),
        };

        let mut call = ApiCall {
            api: self.clone(),
            version: matched.version,
            tail: matched.tail.clone(),
            params,
            session,
            whole_caller: None,
            headers: head.headers,
        };
        let answer = self.run_handler(matched.route, &mut call).await;
        let response =
            answer.map_err(|error| recognition::explained(error, matched.route, &call))?;
        let is_xml = header_text(response.headers(), header::CONTENT_TYPE) == Some(respond::XML);
        if is_xml && head.method.is_safe() && !accepts_xml(&call.headers) {
            return Err(ErrorKind::NotImplemented
                .because("this method answers only in text/xml")
                .with_status(406));
        }
        Ok(response)
    }

    /// The route's class, except that a read by an approved Member Node counts as a callback.
    fn class_for_limits(&self, route: &Route, session: &Session) -> RouteClass {
        let is_a_question = matches!(route.class, RouteClass::Read | RouteClass::NodeQuestion);
        if is_a_question && session.credential.is_some() {
            let registry = self.cluster.store().cached().registry;
            if registry.all_approved().any(|member| session.caller.is_node(member)) {
                return RouteClass::Callback;
            }
        }
        route.class
    }

    fn max_body_bytes(&self, class: RouteClass, session: &Session) -> usize {
        if class == RouteClass::Upload && session.caller.is_admin {
            MAX_UPLOAD_BYTES
        } else {
            self.config.max_body.0 as usize
        }
    }

    /// Reads a body. If it is large, its share of the memory budget is added to `permits`, which the
    /// caller keeps for as long as the body is in memory.
    async fn read_within_budget(
        &self,
        body: &mut Incoming,
        limit: usize,
        permits: &mut Vec<OwnedSemaphorePermit>,
    ) -> Result<Bytes, ApiError> {
        let reserve_memory = |added: usize, total: usize| {
            if total > MAX_SMALL_BODY_BYTES {
                permits.push(self.limits.body_bytes.take(added as u32)?);
            }
            Ok(())
        };
        read_body(body, limit, self.config.read_timeout.0, reserve_memory).await
    }

    /// Runs the handler once this host has caught up with the cluster. If the host cannot catch up,
    /// a read may still be served stale.
    async fn run_handler(&self, route: &Route, call: &mut ApiCall) -> Answer {
        if route.class == RouteClass::Always {
            return (route.handler)(call).await;
        }
        let Err(unavailable) = self.cluster.catch_up().await else {
            call.add_stored_names().await?;
            return (route.handler)(call).await;
        };
        let may_serve_stale = route.class == RouteClass::Read
            && self.cluster.was_current_within(self.config.stale_reads.0);
        if !may_serve_stale {
            return Err(unavailable.into());
        }
        // Rights may have been withdrawn meanwhile, so only what anyone may see is served.
        call.session = Session::anonymous();
        // An error may be due to the stale data or the anonymous session, so it is not passed on.
        let mut response = (route.handler)(call).await.map_err(|_| unavailable)?;
        set_header(&mut response, "DataONE-Stale", true);
        Ok(response)
    }

    /// Turns an error into a DataONE exception, with the route's detail code for it.
    fn error_response(
        &self,
        mut error: ApiError,
        matched: Option<&MatchedRoute>,
        method: &Method,
    ) -> Response {
        let mut detail_code = DetailCode::UNSPECIFIED;
        let mut pid = None;
        if let Some(MatchedRoute { route, tail, .. }) = matched {
            // GMN takes a 401 from this method for a yes, whatever its cause.
            if error.status == 401 && route.name == "isNodeAuthorized" {
                error.status = 403;
            }
            detail_code = route.detail_code(error.kind);
            if let Some(id) = route.object_in(tail) {
                pid = url::decode(id).ok().and_then(|id| id.parse().ok());
            }
        }
        let node = Some(self.federation.read().cn.id.clone());
        respond::error(&ErrorDocument { error, detail_code, pid, node }, method)
    }
}

impl HttpService for Api {
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        Some(self.trust.keys().server.clone())
    }

    async fn respond(self: Arc<Self>, request: Request, peer: Arc<ConnectionInfo>) -> Response {
        let began = Instant::now();
        let method = request.method().clone();
        let uri = request.uri().clone();
        let address = self.authenticator.address(request.headers(), &peer);
        if let Some(health) = health::answer(&method, uri.path(), &self.cluster).await {
            return health;
        }
        if let Some(portal) = &self.portal
            && let Some(endpoint) = portal.endpoint_at(uri.path())
        {
            let response = portal.respond(endpoint, request, &self.limits, address).await;
            let name = endpoint.name();
            let status = response.status().as_u16();
            self.traffic.note(name, status, began.elapsed());
            tracing::debug!(target: "access", %address, %method, path = uri.path(), name, status, elapsed = ?began.elapsed());
            return response;
        }

        let matched = self.match_route(&method, uri.path());
        let route = matched.as_ref().ok().map(|matched| matched.route);
        let class = route.map(|route| route.class);
        let only_reads = self.only_reads(&request, class);
        let page_rights =
            PageRights::of(request.headers(), only_reads, &self.config.allowed_origins);
        let session = if class == Some(RouteClass::Always) {
            Ok(Session::anonymous())
        } else {
            self.authenticator.recognise(only_reads, request.headers(), &peer, self.trust.keys())
        };
        if let (Some(route), Err(refusal)) = (route, &session) {
            recognition::note_refused_certificate(&self, route, &peer, refusal);
        }

        let answer = if method == Method::OPTIONS {
            Ok(respond::empty())
        } else {
            match (&matched, &session) {
                (Ok(matched), Ok(session)) => {
                    self.dispatch(matched, request, &peer, session.clone()).await
                }
                // If both failed, the caller is told about the path rather than the credentials.
                (Err(error), _) | (_, Err(error)) => Err(error.clone()),
            }
        };
        let mut response = match answer {
            Ok(response) => response,
            Err(error) => self.error_response(error, matched.as_ref().ok(), &method),
        };
        page_rights.add_headers(&mut response, &method);
        respond::spell_headers(&mut response).await;

        let name = route.map_or("unknown", |route| route.name);
        let status = response.status().as_u16();
        self.traffic.note(name, status, began.elapsed());
        let caller = session.as_ref().ok().map(|session| &session.caller);
        let subject = caller.and_then(|caller| caller.subject.as_ref()).map(Subject::as_str);
        tracing::debug!(target: "access", %address, subject, %method, path = uri.path(), name, status, elapsed = ?began.elapsed());
        response
    }
}

fn accepts_xml(headers: &HeaderMap) -> bool {
    let Some(accept) = header_text(headers, header::ACCEPT) else { return true };
    if accept.trim().is_empty() {
        return true;
    }
    let accept = accept.to_ascii_lowercase();
    ["*/*", "text/*", "application/*", "xml"].iter().any(|range| accept.contains(range))
}
