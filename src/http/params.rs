//! A request's parameters: its query, and the parts of its multipart body.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderMap};
use tokio::time::{Instant, timeout_at};

use super::authenticator::header_text;
use crate::types::ErrorKind::{InsufficientResources, InvalidRequest};
use crate::types::xml::FromXml;
use crate::types::{ApiError, Subject, Timestamp, Window, excerpt, url};

const MAX_PARTS: usize = 32;
const MAX_FIELDS: usize = 2000;
const MAX_DISCARDED_BYTES: u64 = 16 << 20;
const DEFAULT_PAGE_SIZE: u32 = 1000;
/// A body earns one more second for each of these that arrives.
const MIN_BYTES_PER_SECOND: usize = 64 << 10;

#[derive(Debug, Default)]
pub struct Params {
    /// Values are still percent-encoded.
    query: Vec<(String, String)>,
    parts: Vec<(String, Bytes)>,
}

/// Reads a whole body. `on_growth` may refuse it, given the bytes just received and the total.
pub async fn read_body(
    body: &mut Incoming,
    limit: usize,
    read_timeout: Duration,
    mut on_growth: impl FnMut(usize, usize) -> Result<(), ApiError>,
) -> Result<Bytes, ApiError> {
    let too_large =
        || InsufficientResources.because(format_args!("the body is larger than {limit} bytes"));
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let (began, mut bytes) = (Instant::now(), Vec::new());
    loop {
        let deadline =
            began + read_timeout + Duration::from_secs((bytes.len() / MIN_BYTES_PER_SECOND) as u64);
        let too_slow =
            |_| InvalidRequest.because("the body did not arrive in time").with_status(408);
        let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(too_slow)? else {
            return Ok(bytes.into());
        };
        let frame = frame
            .map_err(|cause| InvalidRequest.because(format_args!("the body broke off: {cause}")))?;
        let data = frame.into_data().unwrap_or_default();
        if bytes.len() + data.len() > limit {
            return Err(too_large());
        }
        on_growth(data.len(), bytes.len() + data.len())?;
        bytes.extend_from_slice(&data);
    }
}

/// Reads a little more of a refused body, since most clients look for an answer only after sending it all.
pub async fn discard(mut body: Incoming) {
    let (deadline, mut room) = (Instant::now() + Duration::from_secs(2), MAX_DISCARDED_BYTES);
    while body.size_hint().lower() < room
        && let Ok(Some(Ok(frame))) = timeout_at(deadline, body.frame()).await
    {
        room = room.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
    }
}

fn invalid(name: &str, cause: impl Display) -> ApiError {
    InvalidRequest.because(format_args!("{name}: {cause}"))
}

fn pairs(encoded: &str) -> impl Iterator<Item = (String, String)> {
    let pair = |pair| str::split_once(pair, '=').unwrap_or((pair, ""));
    encoded
        .split('&')
        .filter(|it| !it.is_empty())
        .map(pair)
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
}

impl Params {
    pub fn from_query(query: Option<&str>) -> Self {
        Self { query: pairs(query.unwrap_or_default()).collect(), parts: Vec::new() }
    }

    /// Takes any `multipart/*`, and whether a part is sent as a field or a file makes no difference.
    pub async fn add_body(&mut self, headers: &HeaderMap, body: Bytes) -> Result<(), ApiError> {
        let media_type = header_text(headers, CONTENT_TYPE).unwrap_or_default();
        let (kind, parameters) = media_type.split_once(';').unwrap_or((media_type, ""));
        let kind = kind.trim().to_ascii_lowercase();
        if body.is_empty() {
            return Ok(());
        } else if kind == "application/x-www-form-urlencoded" {
            self.query.extend(
                pairs(&String::from_utf8_lossy(&body).replace('+', "%20")).take(MAX_FIELDS + 1),
            );
            let too_many = invalid("the form", format_args!("has more than {MAX_FIELDS} fields"));
            return if self.query.len() > MAX_FIELDS { Err(too_many) } else { Ok(()) };
        } else if !kind.starts_with("multipart/") {
            return Err(
                InvalidRequest.because("the body must be multipart/form-data or multipart/mixed")
            );
        }
        let broken =
            |cause: multer::Error| invalid("the multipart body", excerpt(&cause.to_string(), 200));
        let boundary =
            multer::parse_boundary(format!("multipart/form-data;{parameters}")).map_err(broken)?;
        let whole = futures_util::stream::iter([Ok::<_, std::convert::Infallible>(body)]);
        let mut multipart = multer::Multipart::new(whole, boundary);
        while let Some(part) = multipart.next_field().await.map_err(broken)? {
            if self.parts.len() == MAX_PARTS {
                return Err(invalid(
                    "the multipart body",
                    format_args!("has more than {MAX_PARTS} parts"),
                ));
            }
            self.parts.push((
                part.name().unwrap_or_default().to_owned(),
                part.bytes().await.map_err(broken)?,
            ));
        }
        Ok(())
    }

    pub fn bytes(&self, name: &str) -> Result<Option<&Bytes>, ApiError> {
        let mut named = self
            .parts
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, bytes)| bytes);
        let first = named.next();
        if named.any(|other| Some(other) != first) {
            Err(invalid(name, "is given twice"))
        } else {
            Ok(first)
        }
    }

    fn encoded(&self, name: &str) -> Result<Option<&str>, ApiError> {
        let mut named =
            self.query.iter().filter(|(own, _)| own == name).map(|(_, value)| value.as_str());
        let first = named.next();
        if named.any(|other| Some(other) != first) {
            Err(invalid(name, "is given twice"))
        } else {
            Ok(first)
        }
    }

    /// From a part, else from the query. An empty value counts as absent.
    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let text = match self.bytes(name)? {
            Some(bytes) => {
                String::from_utf8(bytes.to_vec()).map_err(|_| invalid(name, "is not UTF-8"))?
            }
            None => url::decode(self.encoded(name)?.unwrap_or_default())
                .map_err(|cause| invalid(name, cause))?,
        };
        let text = Some(text.trim_matches([' ', '\t', '\r', '\n'])).filter(|text| !text.is_empty());
        text.map(|text| text.parse().map_err(|cause| invalid(name, cause))).transpose()
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, ApiError> {
        self.optional(name)?.ok_or_else(|| invalid(name, "is missing"))
    }

    pub fn required_bytes(&self, name: &str) -> Result<&Bytes, ApiError> {
        self.bytes(name)?.ok_or_else(|| invalid(name, "is missing"))
    }

    pub fn document<T: FromXml>(&self, name: &str) -> Result<T, ApiError> {
        T::from_xml(self.required_bytes(name)?).map_err(|cause| invalid(name, cause))
    }

    /// Everything given, as a web form means it: there a `+` is a space.
    pub fn as_form(&self) -> Result<Vec<(String, String)>, ApiError> {
        let decoded = |text: &str| url::decode(&text.replace('+', " "));
        let in_query = self.query.iter().map(|(name, value)| {
            decoded(name)
                .and_then(|name| Ok((name, decoded(value)?)))
                .map_err(|cause| invalid(&excerpt(name, 40), cause))
        });
        let in_parts = self.parts.iter().map(|(name, bytes)| {
            Ok((
                name.clone(),
                String::from_utf8(bytes.to_vec())
                    .map_err(|_| invalid(&excerpt(name, 40), "is not UTF-8"))?,
            ))
        });
        in_query.chain(in_parts).collect()
    }

    /// Both readings of a subject: the specification's `+` is a plus, and Python's a space.
    pub fn subject_readings(&self, name: &str) -> Result<Vec<Subject>, ApiError> {
        let spaced = self
            .encoded(name)?
            .and_then(|it| url::decode(&it.replace('+', " ")).ok()?.parse().ok());
        Ok(spaced.into_iter().chain(self.optional(name)?).collect())
    }

    pub fn window(&self) -> Result<Window, ApiError> {
        Ok(Window { from: self.optional::<Timestamp>("fromDate")?, to: self.optional("toDate")? })
    }

    /// `start` and `count`, the latter cut down to `largest`.
    pub fn slice(&self, largest: usize) -> Result<(u64, usize), ApiError> {
        let count: u64 = self.optional("count")?.unwrap_or(DEFAULT_PAGE_SIZE.into());
        Ok((self.optional::<u32>("start")?.unwrap_or(0).into(), count.min(largest as u64) as usize))
    }
}
