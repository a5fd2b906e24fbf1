//! Reads a request's parameters, from its query and from its form or multipart body.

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
use crate::types::{ApiError, ApiVersion, Invalid, Subject, Timestamp, Window, excerpt, url};

const MAX_PARTS: usize = 32;
const MAX_FIELDS: usize = 2000;
const MAX_DISCARDED_BYTES: u64 = 16 << 20;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);
const DEFAULT_PAGE_SIZE: u32 = 1000;
/// The deadline for a body moves on by one second each time that this many bytes have arrived.
const MIN_BYTES_PER_SECOND: usize = 64 << 10;

#[derive(Debug, Default)]
pub struct Params {
    /// The fields of the query and of a URL-encoded body. They are still percent-encoded.
    query: Vec<(String, String)>,
    /// The parts of a multipart body, with their names.
    parts: Vec<(String, Bytes)>,
}

/// Reads a whole body of at most `limit` bytes. `on_growth` is given the size of each piece that
/// arrives and the total so far, and may refuse the body.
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
    let began = Instant::now();
    let mut bytes = Vec::new();
    loop {
        let extension = Duration::from_secs((bytes.len() / MIN_BYTES_PER_SECOND) as u64);
        let deadline = began + read_timeout + extension;
        let too_slow =
            |_| InvalidRequest.because("the body did not arrive in time").with_status(408);
        let Some(frame) = timeout_at(deadline, body.frame()).await.map_err(too_slow)? else {
            return Ok(bytes.into());
        };
        let frame = frame
            .map_err(|cause| InvalidRequest.because(format_args!("the body broke off: {cause}")))?;
        let data = frame.into_data().unwrap_or_default();
        let total = bytes.len() + data.len();
        if total > limit {
            return Err(too_large());
        }
        on_growth(data.len(), total)?;
        bytes.extend_from_slice(&data);
    }
}

/// Reads and drops the rest of a refused body, within limits, because most clients look for the
/// response only after they have sent the whole body.
pub async fn discard(mut body: Incoming) {
    let deadline = Instant::now() + DISCARD_TIMEOUT;
    let mut bytes_left = MAX_DISCARDED_BYTES;
    while body.size_hint().lower() < bytes_left
        && let Ok(Some(Ok(frame))) = timeout_at(deadline, body.frame()).await
    {
        bytes_left = bytes_left.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
    }
}

fn invalid(name: &str, cause: impl Display) -> ApiError {
    InvalidRequest.because(format_args!("{name}: {cause}"))
}

/// Splits `a=1&b=2` into names and values, without decoding them.
fn pairs(encoded: &str) -> impl Iterator<Item = (String, String)> {
    encoded.split('&').filter(|field| !field.is_empty()).map(|field| {
        let (name, value) = field.split_once('=').unwrap_or((field, ""));
        (name.to_owned(), value.to_owned())
    })
}

/// The value of the parameter `name`, which may be repeated only with the same value.
fn single_value<T: PartialEq>(
    name: &str,
    mut values: impl Iterator<Item = T>,
) -> Result<Option<T>, ApiError> {
    let Some(first) = values.next() else { return Ok(None) };
    if values.any(|other| other != first) {
        return Err(invalid(name, "is given twice"));
    }
    Ok(Some(first))
}

/// Decodes percent-encoded text as a web form means it, where a `+` is a space.
fn decode_form_text(text: &str) -> Result<String, Invalid> {
    url::decode(&text.replace('+', " "))
}

impl Params {
    pub fn from_query(query: Option<&str>) -> Self {
        Self { query: pairs(query.unwrap_or_default()).collect(), parts: Vec::new() }
    }

    /// Adds the parameters in a body, which is a URL-encoded form or any `multipart/*`.
    pub async fn add_body(&mut self, headers: &HeaderMap, body: Bytes) -> Result<(), ApiError> {
        let media_type = header_text(headers, CONTENT_TYPE).unwrap_or_default();
        let (kind, parameters) = media_type.split_once(';').unwrap_or((media_type, ""));
        let kind = kind.trim().to_ascii_lowercase();
        if body.is_empty() {
            Ok(())
        } else if kind == "application/x-www-form-urlencoded" {
            self.add_form(&body)
        } else if kind.starts_with("multipart/") {
            self.add_parts(parameters, body).await
        } else {
            Err(InvalidRequest.because("the body must be multipart/form-data or multipart/mixed"))
        }
    }

    fn add_form(&mut self, body: &[u8]) -> Result<(), ApiError> {
        // In a form a `+` is a space, but the fields are stored with the query's, where it is a plus.
        let form = String::from_utf8_lossy(body).replace('+', "%20");
        self.query.extend(pairs(&form).take(MAX_FIELDS + 1));
        if self.query.len() > MAX_FIELDS {
            return Err(invalid("the form", format_args!("has more than {MAX_FIELDS} fields")));
        }
        Ok(())
    }

    /// `parameters` are those of the media type, which name the boundary. It makes no difference
    /// whether a part is sent as a field or as a file.
    async fn add_parts(&mut self, parameters: &str, body: Bytes) -> Result<(), ApiError> {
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
            let name = part.name().unwrap_or_default().to_owned();
            let content = part.bytes().await.map_err(broken)?;
            self.parts.push((name, content));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.query.is_empty() && self.parts.is_empty()
    }

    /// The content of the part with this name, in upper or lower case.
    pub fn bytes(&self, name: &str) -> Result<Option<&Bytes>, ApiError> {
        let named = self.parts.iter().filter(|(part, _)| part.eq_ignore_ascii_case(name));
        single_value(name, named.map(|(_, content)| content))
    }

    /// The value of the field with this name, still percent-encoded.
    fn encoded(&self, name: &str) -> Result<Option<&str>, ApiError> {
        let named = self.query.iter().filter(|(field, _)| field == name);
        single_value(name, named.map(|(_, value)| value.as_str()))
    }

    /// Parses the part with this name, or else the field. An empty value counts as absent.
    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let text = match self.bytes(name)? {
            Some(bytes) => {
                String::from_utf8(bytes.to_vec()).map_err(|_| invalid(name, "is not UTF-8"))?
            }
            None => url::decode(self.encoded(name)?.unwrap_or_default())
                .map_err(|cause| invalid(name, cause))?,
        };
        let text = text.trim_matches([' ', '\t', '\r', '\n']);
        if text.is_empty() {
            return Ok(None);
        }
        let value = text.parse().map_err(|cause| invalid(name, cause))?;
        Ok(Some(value))
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, ApiError> {
        self.optional(name)?.ok_or_else(|| invalid(name, "is missing"))
    }

    pub fn required_bytes(&self, name: &str) -> Result<&Bytes, ApiError> {
        self.bytes(name)?.ok_or_else(|| invalid(name, "is missing"))
    }

    /// Parses the part with this name as XML.
    pub fn document<T: FromXml>(&self, name: &str) -> Result<T, ApiError> {
        Ok(self.document_with_version(name)?.0)
    }

    /// As `document`, with the version whose namespace the document is in.
    pub fn document_with_version<T: FromXml>(
        &self,
        name: &str,
    ) -> Result<(T, Option<ApiVersion>), ApiError> {
        T::with_version_from_xml(self.required_bytes(name)?).map_err(|cause| invalid(name, cause))
    }

    /// Every parameter's name and value, decoded as in a web form, where a `+` is a space.
    pub fn as_form(&self) -> Result<Vec<(String, String)>, ApiError> {
        let mut form = Vec::new();
        for (name, value) in &self.query {
            let decode = |text: &str| {
                decode_form_text(text).map_err(|cause| invalid(&excerpt(name, 40), cause))
            };
            form.push((decode(name)?, decode(value)?));
        }
        for (name, content) in &self.parts {
            let value = String::from_utf8(content.to_vec())
                .map_err(|_| invalid(&excerpt(name, 40), "is not UTF-8"))?;
            form.push((name.clone(), value));
        }
        Ok(form)
    }

    /// The subjects that a parameter may stand for. A `+` in a query is a space to DataONE's Python
    /// client and a plus in the specification, so both readings are returned, in that order.
    pub fn subject_readings(&self, name: &str) -> Result<Vec<Subject>, ApiError> {
        let with_spaces =
            self.encoded(name)?.and_then(|value| decode_form_text(value).ok()?.parse().ok());
        let with_pluses = self.optional(name)?;
        Ok(with_spaces.into_iter().chain(with_pluses).collect())
    }

    /// The span of time from `fromDate` to `toDate`.
    pub fn window(&self) -> Result<Window, ApiError> {
        Ok(Window { from: self.optional::<Timestamp>("fromDate")?, to: self.optional("toDate")? })
    }

    /// The `start` and `count` of a page. A count above `max_count` is reduced to it.
    pub fn slice(&self, max_count: usize) -> Result<(u64, usize), ApiError> {
        let count: u64 = self.optional("count")?.unwrap_or(DEFAULT_PAGE_SIZE.into());
        let start: u32 = self.optional("start")?.unwrap_or(0);
        Ok((start.into(), count.min(max_count as u64) as usize))
    }
}
