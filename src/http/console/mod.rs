//! The operator's console is a web page on the admin listener. This module embeds its files in the
//! binary as they are, with no build step, and signs browsers in.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `index.html`, `style.css` | The frame around every page, with the navigation bar. |
//! | `sign-in.html` | The form that asks for the admin token. |
//! | `main.js` | Shows the page that the address names, refreshes it, and handles buttons and forms. |
//! | `api.js` | Calls to the admin API, and the type `Page`. |
//! | `dom.js` | Helpers that build and update elements. |
//! | `overview.js`, `object.js`, `problems.js`, `actors.js`, `search.js`, `settings.js` | One page each. |
//! | `nodes.js` | The list of nodes, and the page about a drain. |
//!
//! # Adding a page
//!
//! 1. Write `NAME.js` in this folder. It exports an async function `NAME`, which is given the query of
//!    the address `#/NAME?…` and returns the page's content. `settings.js` is a short example.
//! 2. Add the file to `FILES` below, and raise that array's length. Otherwise it is not served.
//! 3. In `main.js`, import the function and add it to `PAGES`.
//! 4. If the page should have a tab, add a link to `#/NAME` to the `<nav>` in `index.html`.
//!
//! A page gets its data from the admin API, whose routes are listed in `admin/mod.rs`.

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
const MAX_FORM_BYTES: usize = 4096;
const FORM_TIMEOUT: Duration = Duration::from_secs(10);
/// The console sends this header with every change, as a defence against cross-site request forgery.
/// A form on another site cannot set a header, and the browser forbids a script there to set it.
const PROOF_OF_ORIGIN: &str = "x-d1cn-console";
const CONTENT_SECURITY_POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal),+) => { [$((concat!("/", $name), include_str!($name))),+] };
}

/// The path and the content of each file that a signed-in browser can fetch.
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

fn file_response(name: &str, content: &'static str) -> Response {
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

/// The console's file at `path`, if there is such a file.
pub fn file(path: &str) -> Option<Response> {
    let path = if path == "/" { "/index.html" } else { path };
    let (name, content) = FILES.iter().find(|(name, _)| *name == path)?;
    Some(file_response(name, content))
}

/// Issues and checks the console's cookies.
///
/// A cookie holds the time at which it expires, signed with the admin token. So the host stores no
/// sign-ins, and changing the token ends them all.
pub struct SignIns {
    key: hmac::Key,
    /// A browser shares cookies among a machine's ports, so each host derives a name from its token.
    cookie_name: String,
    /// Whether the listener uses TLS, so that the cookie can be marked `Secure`.
    is_secure: bool,
}

impl SignIns {
    pub fn new(token: &str, is_secure: bool) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes());
        let digest = hmac::sign(&key, b"cookie");
        let cookie_name = format!("d1cn-{}", hex::encode(&digest.as_ref()[..4]));
        Self { key, cookie_name, is_secure }
    }

    /// The cookie, as `NAME=EXPIRY.SIGNATURE`, that expires at this Unix time in milliseconds.
    fn cookie_expiring_at(&self, expiry: i64) -> String {
        let signature = hex::encode(hmac::sign(&self.key, &expiry.to_be_bytes()));
        format!("{}={expiry}.{signature}", self.cookie_name)
    }

    fn is_valid(&self, cookie: &str) -> bool {
        let expiry = cookie.split(['=', '.']).nth(1).and_then(|text| text.parse().ok());
        let Some(expiry) = expiry else { return false };
        let now = Timestamp::now();
        // A cookie that expires later than a new cookie would was issued by a clock that was ahead.
        let latest_expiry = now + SIGN_IN_LIFETIME + TOLERANCE;
        let is_current = (now.millis()..=latest_expiry.millis()).contains(&expiry);
        is_current && is_secret(Some(cookie), &self.cookie_expiring_at(expiry))
    }

    /// Whether the request comes from a browser that has signed in.
    pub fn admit(&self, method: &Method, headers: &HeaderMap) -> bool {
        if !method.is_safe() && !headers.contains_key(PROOF_OF_ORIGIN) {
            return false;
        }
        let cookies = header_text(headers, header::COOKIE).unwrap_or_default();
        cookies.split(';').any(|cookie| self.is_valid(cookie.trim()))
    }

    /// Whether the request is the submitted sign-in form, or a link that carries the token.
    pub fn is_sign_in(method: &Method, uri: &Uri) -> bool {
        uri.path() == "/"
            && (method == Method::POST || uri.query().is_some_and(|query| query.contains("token=")))
    }

    /// Checks the token from a link or from the form. If it is right, sets the cookie and redirects the
    /// browser to an address without the token.
    pub async fn sign_in(&self, request: Request, token: &str) -> Response {
        let (head, mut body) = request.into_parts();
        let mut params = Params::from_query(head.uri.query());
        let form = read_body(&mut body, MAX_FORM_BYTES, FORM_TIMEOUT, |_, _| Ok(())).await;
        if let Ok(form) = form {
            let _ = params.add_body(&head.headers, form).await;
        }
        if !is_secret(params.required::<String>("token").ok().as_deref(), token) {
            return Self::form();
        }
        let cookie = self.cookie_expiring_at((Timestamp::now() + SIGN_IN_LIFETIME).millis());
        let secure = if self.is_secure { "; Secure" } else { "" };
        let mut response = with_status(empty(), 303);
        set_header(
            &mut response,
            header::SET_COOKIE,
            format_args!("{cookie}; Path=/; HttpOnly; SameSite=Lax{secure}"),
        );
        set_header(&mut response, header::LOCATION, "/");
        response
    }

    pub fn form() -> Response {
        with_status(file_response("sign-in.html", include_str!("sign-in.html")), 401)
    }
}
