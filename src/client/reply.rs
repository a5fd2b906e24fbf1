//! A node's reply whose body is still to be read, within limits of size and time.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{self, AsHeaderName, HeaderMap};
use tokio::time::{Instant, timeout_at};

use super::CallError::{self, Broken, Malformed};
use super::gate::Permit;
use super::transport::{Connection, Transport};
use crate::trust::describe;
use crate::types::xml::FromXml;
use crate::types::{ErrorDocument, Timestamp, excerpt};

const MAX_ERROR_BYTES: usize = 256 << 10;
/// A body that trickles in slower than this is given up, however steadily it comes.
const MIN_BYTES_PER_SECOND: u64 = 10_000;

pub struct Reply {
    pub status: u16,
    headers: HeaderMap,
    body: Incoming,
    /// The connection goes back to its pool only when the body has been read to the end.
    connection: Option<(Transport, Connection)>,
    /// Keeps the call counted against the node's connection limit while the body is read.
    pub(super) permit: Option<Permit>,
    idle_timeout: Duration,
    began: Instant,
    received: u64,
    has_page_body: bool,
}

/// Whether a body begins as a web page does.
fn begins_as_page(body: &[u8]) -> bool {
    let head = body.trim_ascii_start();
    let begins = |tag: &[u8]| head.get(..tag.len()).is_some_and(|it| it.eq_ignore_ascii_case(tag));
    begins(b"<html") || begins(b"<!doctype html")
}

impl Reply {
    pub(super) fn new(
        response: hyper::Response<Incoming>,
        pool: Transport,
        connection: Connection,
        idle_timeout: Duration,
    ) -> Self {
        let (head, body) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
            connection: Some((pool, connection)),
            permit: None,
            idle_timeout,
            began: Instant::now(),
            received: 0,
            has_page_body: false,
        }
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Django calls any reply HTML unless told otherwise, so this alone is no sign of a web page.
    pub fn is_labelled_html(&self) -> bool {
        self.header(header::CONTENT_TYPE).is_some_and(|it| it.contains("html"))
    }

    /// Whether what has been read of the body is a web page.
    pub fn has_page_body(&self) -> bool {
        self.has_page_body
    }

    /// The pause that the node asks for, in seconds or until a date by its own clock.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header(header::RETRY_AFTER)?.trim();
        if let Ok(seconds) = value.parse() {
            return Some(Duration::from_secs(seconds));
        }
        let now = self.node_time().unwrap_or_else(Timestamp::now);
        Some(Timestamp::from_http_date(value)?.since(now))
    }

    /// The time by the node's clock, from the `Date` header.
    pub fn node_time(&self) -> Option<Timestamp> {
        self.header(header::DATE).and_then(Timestamp::from_http_date)
    }

    /// The next piece of the body, or `None` at its end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, CallError> {
        // The wait is counted from now, unless the body has fallen behind the minimum rate. Then it
        // is counted from when the bytes so far were due.
        let due = self.began + Duration::from_secs(self.received / MIN_BYTES_PER_SECOND);
        let deadline = due.min(Instant::now()) + self.idle_timeout;
        loop {
            let frame = match timeout_at(deadline, self.body.frame()).await {
                Ok(Some(Ok(frame))) => frame,
                Ok(None) => break,
                Ok(Some(Err(cause))) => return Err(self.broke(describe(&cause))),
                Err(_) => return Err(self.broke("the reply stalled".into())),
            };
            if let Ok(bytes) = frame.into_data() {
                if self.received == 0 && begins_as_page(&bytes) {
                    self.has_page_body = true;
                }
                self.received += bytes.len() as u64;
                return Ok(Some(bytes));
            }
        }
        if let Some((pool, connection)) = self.connection.take() {
            pool.put_back(connection);
        }
        self.permit = None;
        Ok(None)
    }

    /// Tells the node's breaker that the body broke off, and returns the error.
    fn broke(&self, cause: String) -> CallError {
        let error = Broken(cause);
        if let Some(permit) = &self.permit {
            permit.gate().one_call_failed(&error);
        }
        error
    }

    pub async fn bytes(&mut self, limit: usize) -> Result<Vec<u8>, CallError> {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(Malformed(format!("the reply is larger than {limit} bytes")));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    /// Turns an answer that is not a success into the error that it states.
    pub async fn into_error(mut self) -> CallError {
        let status = self.status;
        let body = self.bytes(MAX_ERROR_BYTES).await.unwrap_or_default();
        match ErrorDocument::from_xml(&body) {
            Ok(document) => CallError::Refused(document.error.with_status(status)),
            Err(_) => {
                CallError::Status(status, excerpt(String::from_utf8_lossy(&body).trim(), 120))
            }
        }
    }
}
