//! Builds responses in the form that DataONE's clients expect.

use std::convert::Infallible;
use std::fmt::Display;

use axum::body::Body;
use hyper::header::{
    CONTENT_LENGTH, CONTENT_TYPE, HeaderName, HeaderValue, LAST_MODIFIED, RETRY_AFTER,
};
use hyper::http::Extensions;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;

use super::{Request, Response};
use crate::types::xml::ToXml;
use crate::types::{ApiVersion, ErrorDocument, SystemMetadata, excerpt};

/// DataONE's headers in their exact spelling, because the Java client looks them up case-sensitively.
pub const DATAONE_HEADERS: [&str; 12] = [
    "DataONE-Checksum",
    "DataONE-ObjectFormat",
    "DataONE-FormatId",
    "DataONE-SerialVersion",
    "DataONE-Stale",
    "DataONE-Exception-Name",
    "DataONE-Exception-ErrorCode",
    "DataONE-Exception-DetailCode",
    "DataONE-Exception-Description",
    "DataONE-Exception-PID",
    "DataONE-Exception-Identifier",
    "DataONE-Exception-NodeId",
];

pub const XML: &str = "text/xml; charset=UTF-8";

pub fn empty() -> Response {
    Response::new(Body::empty())
}

pub fn xml(document: &impl ToXml, version: ApiVersion) -> Response {
    let mut response = Response::new(document.to_xml(version).into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(XML));
    response
}

/// Sets a header. Any character that a header cannot carry is percent-encoded.
pub fn set_header(response: &mut Response, name: impl TryInto<HeaderName>, value: impl Display) {
    let safe =
        percent_encoding::utf8_percent_encode(&value.to_string(), percent_encoding::CONTROLS)
            .to_string();
    if let (Ok(name), Ok(value)) = (name.try_into(), HeaderValue::try_from(safe)) {
        response.headers_mut().insert(name, value);
    }
}

pub fn with_status(mut response: Response, status: u16) -> Response {
    *response.status_mut() =
        StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    response
}

/// A response with the headers of DataONE's `describe` method, which `get` sends too.
pub fn describing(meta: &SystemMetadata, body: Body) -> Response {
    let mut response = Response::new(body);
    set_header(&mut response, CONTENT_LENGTH, meta.size);
    set_header(&mut response, CONTENT_TYPE, "application/octet-stream");
    set_header(&mut response, LAST_MODIFIED, meta.modified.unwrap_or_default().http_date());
    set_header(&mut response, "DataONE-ObjectFormat", &meta.format);
    set_header(&mut response, "DataONE-FormatId", &meta.format);
    set_header(&mut response, "DataONE-Checksum", &meta.checksum);
    set_header(&mut response, "DataONE-SerialVersion", meta.serial_version);
    response
}

/// The response for a DataONE exception.
pub fn error(document: &ErrorDocument, method: &Method) -> Response {
    let status = document.error.status;
    let mut response = with_status(xml(document, ApiVersion::V2), status);
    if matches!(status, 429 | 503) {
        set_header(&mut response, RETRY_AFTER, 2);
    }
    if method == Method::HEAD {
        set_exception_headers(&mut response, document);
    }
    response
}

/// The response to a HEAD request has no body, so the exception goes into its headers.
fn set_exception_headers(response: &mut Response, document: &ErrorDocument) {
    let ErrorDocument { error, detail_code, pid, node } = document;
    set_header(response, "DataONE-Exception-Name", error.kind);
    set_header(response, "DataONE-Exception-ErrorCode", error.status);
    set_header(response, "DataONE-Exception-DetailCode", detail_code);
    set_header(response, "DataONE-Exception-Description", excerpt(&error.description, 200));
    if let Some(pid) = pid {
        set_header(response, "DataONE-Exception-PID", pid);
        set_header(response, "DataONE-Exception-Identifier", pid);
    }
    if let Some(node) = node {
        set_header(response, "DataONE-Exception-NodeId", node);
    }
}

/// Makes hyper write the `DataONE-*` headers exactly as `DATAONE_HEADERS` spells them.
pub async fn spell_headers(response: &mut Response) {
    static SPELLINGS: OnceCell<Extensions> = OnceCell::const_new();
    if response.headers().keys().any(|name| name.as_str().starts_with("dataone-")) {
        response.extensions_mut().extend(SPELLINGS.get_or_init(learn_spellings).await.clone());
    }
}

/// hyper takes the spelling of header names from an extension whose type is private, but attaches that
/// extension to each request that it parses. So this has hyper parse a request with our headers, in
/// memory, and keeps the request's extensions.
async fn learn_spellings() -> Extensions {
    let headers = DATAONE_HEADERS.map(|name| format!("{name}: x\r\n")).concat();
    let request = format!("GET / HTTP/1.1\r\nConnection: close\r\n{headers}\r\n");
    let (mut client, server) = tokio::io::duplex(4096);
    let _ = client.write_all(request.as_bytes()).await;
    let learned = parking_lot::Mutex::new(Extensions::new());
    let learn = service_fn(|request: Request| {
        *learned.lock() = request.extensions().clone();
        std::future::ready(Ok::<_, Infallible>(empty()))
    });
    let _ = http1::Builder::new()
        .preserve_header_case(true)
        .serve_connection(TokioIo::new(server), learn)
        .await;
    learned.into_inner()
}
