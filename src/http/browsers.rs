//! Decides what a web page may do with the API, and tells the browser through the CORS headers.
//!
//! A page on any origin may call the methods that only read, but not with the credentials that a
//! browser adds by itself. A page on a configured origin may also write, and may switch those
//! credentials on. No page is ever identified by the browser's client certificate.

use std::fmt;
use std::str::FromStr;

use hyper::Method;
use hyper::header::{self, HeaderMap};
use serde::{Deserialize, Serialize};

use super::Response;
use super::respond::{DATAONE_HEADERS, set_header};

/// How long a browser may rely on a preflight. An origin that is withdrawn can write for this long.
const PREFLIGHT_SECONDS: u32 = 600;

/// A scheme, a host and a port, spelt as a browser spells them in `Origin`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct WebOrigin(String);

impl WebOrigin {
    /// The origin of an http or https URL.
    pub fn of(url: &url::Url) -> Option<Self> {
        matches!(url.scheme(), "http" | "https").then(|| Self(url.origin().ascii_serialization()))
    }
}

impl FromStr for WebOrigin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = || {
            format!(
                "{text:?} is not an origin like \"https://search.example.org\", without a path or a *"
            )
        };
        let url = url::Url::parse(text).map_err(|_| refusal())?;
        let Self(origin) = Self::of(&url).ok_or_else(refusal)?;
        let has_nothing_else = url.as_str().strip_suffix('/') == Some(origin.as_str());
        if !has_nothing_else || origin.contains('*') {
            return Err(refusal());
        }
        Ok(Self(origin))
    }
}

impl TryFrom<String> for WebOrigin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for WebOrigin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Whether a web page made the request, rather than a program or a person who opened its address.
/// A browser presents its certificate in all these cases alike.
pub fn is_from_a_page(headers: &HeaderMap) -> bool {
    // A page that embeds an address as a script, an image or a frame sends no `Origin`.
    let is_from_a_browser = headers.contains_key("sec-fetch-site");
    let is_embedded = headers.get("sec-fetch-dest").is_some_and(|it| it != "document");
    headers.contains_key(header::ORIGIN) || (is_from_a_browser && is_embedded)
}

/// The method that a preflight asks about.
pub fn intended_method(headers: &HeaderMap) -> Option<Method> {
    Method::from_bytes(headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()
}

/// What the page that sent a request is allowed.
pub enum PageRights {
    None,
    /// It may read the answer, if it did not switch the browser's credentials on.
    Read,
    Full(WebOrigin),
}

impl PageRights {
    /// `only_reads` says that the request, or the one that it is a preflight for, changes nothing.
    pub fn of(headers: &HeaderMap, only_reads: bool, allowed: &[WebOrigin]) -> Self {
        let Some(origin) = headers.get(header::ORIGIN) else { return Self::None };
        match allowed.iter().find(|allowed| *origin == allowed.0) {
            Some(allowed) => Self::Full(allowed.clone()),
            None if only_reads => Self::Read,
            None => Self::None,
        }
    }

    pub fn add_headers(&self, response: &mut Response, method: &Method) {
        // A cache must not give one origin's answer to another, nor one without these headers.
        response.headers_mut().append(header::VARY, header::HeaderValue::from_static("Origin"));
        let methods = match self {
            Self::None => return,
            Self::Read => {
                set_header(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, "*");
                "GET, HEAD, OPTIONS"
            }
            Self::Full(origin) => {
                set_header(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
                set_header(response, header::ACCESS_CONTROL_ALLOW_CREDENTIALS, true);
                "GET, HEAD, OPTIONS, POST, PUT, DELETE"
            }
        };
        let exposed = format!("Location, Retry-After, {}", DATAONE_HEADERS.join(", "));
        set_header(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        if method == Method::OPTIONS {
            let headers =
                "Authorization, Content-Type, Last-Event-ID, Cache-Control, X-Requested-With";
            set_header(response, header::ACCESS_CONTROL_ALLOW_METHODS, methods);
            set_header(response, header::ACCESS_CONTROL_ALLOW_HEADERS, headers);
            set_header(response, header::ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_kept_as_a_browser_spells_it() {
        let read = |text: &str| text.parse::<WebOrigin>().map(|it| it.to_string());
        assert_eq!(read("HTTPS://Site.Example:443/").unwrap(), "https://site.example");
        assert_eq!(read("http://localhost:3000").unwrap(), "http://localhost:3000");
        for text in [
            "*",
            "null",
            "site.example",
            "https://*.example",
            "https://site.example/app",
            "https://site.example?a",
            "https://me@site.example",
            "ftp://site.example",
        ] {
            assert!(read(text).is_err(), "{text}");
        }
    }
}
