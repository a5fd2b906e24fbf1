//! The operator's console: its files, embedded as they are, and signing in.

use std::time::Duration;

use aws_lc_rs::hmac;
use hyper::header::{self, HeaderMap};
use hyper::{Method, Uri};

use super::authenticator::{header_text, is_secret};
use super::params::{Params, read_body};
use super::respond::{empty, set_header, with_status};
use super::{Request, Response};
use crate::rules::time::clock::TOLERANCE;
use crate::types::Timestamp;

const SIGN_IN_LIFETIME: Duration = Duration::from_secs(12 * 3600);
/// A form on another site cannot send this header, and a script there may not.
const PROOF_OF_ORIGIN: &str = "x-d1cn-console";
const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),+) => { [$((concat!("/", $name), include_str!($name))),+] };
}

const FILES: [(&str, &str); 12] = files!(
    "index.html",
    "style.css",
    "main.js",
    "dom.js",
    "api.js",
    "overview.js",
    "nodes.js",
    "object.js",
    "problems.js",
    "actors.js",
    "search.js",
    "settings.js"
);

fn page(name: &str, content: &'static str) -> Response {
    let kind = match name.rsplit('.').next() {
        Some("js") => "javascript",
        other => other.unwrap_or_default(),
    };
    let mut response = Response::new(content.into());
    set_header(&mut response, header::CONTENT_TYPE, format_args!("text/{kind}; charset=utf-8"));
    set_header(&mut response, header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY);
    set_header(&mut response, header::REFERRER_POLICY, "no-referrer");
    response
}

pub fn file(path: &str) -> Option<Response> {
    let path = if path == "/" { "/index.html" } else { path };
    FILES.iter().find(|(name, _)| *name == path).map(|(name, content)| page(name, content))
}

/// A session is its own end date, signed with the admin token. So none is stored, and a new token ends all.
pub struct SignIns {
    key: hmac::Key,
    /// Cookies are shared among a machine's ports, so each host has a name of its own.
    cookie: String,
    is_secure: bool,
}

impl SignIns {
    pub fn new(token: &str, is_secure: bool) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes());
        let cookie = format!("d1cn-{}", hex::encode(&hmac::sign(&key, b"cookie").as_ref()[..4]));
        Self { key, cookie, is_secure }
    }

    fn ending_at(&self, end: i64) -> String {
        format!("{}={end}.{}", self.cookie, hex::encode(hmac::sign(&self.key, &end.to_be_bytes())))
    }

    pub fn admit(&self, method: &Method, headers: &HeaderMap) -> bool {
        let is_current = |cookie: &str| {
            let end = cookie.split(['=', '.']).nth(1).and_then(|end| end.parse().ok());
            end.is_some_and(|end| {
                // One that ends later than a new one would was made by a clock that was ahead.
                let now = Timestamp::now();
                let is_running =
                    (now.millis()..=(now + SIGN_IN_LIFETIME + TOLERANCE).millis()).contains(&end);
                is_running && is_secret(Some(cookie), &self.ending_at(end))
            })
        };
        let mut cookies =
            header_text(headers, header::COOKIE).unwrap_or_default().split(';').map(str::trim);
        (method.is_safe() || headers.contains_key(PROOF_OF_ORIGIN)) && cookies.any(is_current)
    }

    pub fn is_sign_in(method: &Method, uri: &Uri) -> bool {
        uri.path() == "/"
            && (method == Method::POST || uri.query().is_some_and(|query| query.contains("token=")))
    }

    /// Takes the token from a link or from the form, and sends the browser on without it.
    pub async fn sign_in(&self, request: Request, token: &str) -> Response {
        let (head, mut body) = request.into_parts();
        let mut params = Params::from_query(head.uri.query());
        if let Ok(body) = read_body(&mut body, 4096, Duration::from_secs(10), |_, _| Ok(())).await {
            let _ = params.add_body(&head.headers, body).await;
        }
        if !is_secret(params.required::<String>("token").ok().as_deref(), token) {
            return Self::form();
        }
        let (mut response, secure) =
            (with_status(empty(), 303), if self.is_secure { "; Secure" } else { "" });
        let session = self.ending_at((Timestamp::now() + SIGN_IN_LIFETIME).millis());
        set_header(
            &mut response,
            header::SET_COOKIE,
            format_args!("{session}; Path=/; HttpOnly; SameSite=Lax{secure}"),
        );
        set_header(&mut response, header::LOCATION, "/");
        response
    }

    pub fn form() -> Response {
        with_status(page("sign-in.html", include_str!("sign-in.html")), 401)
    }
}
