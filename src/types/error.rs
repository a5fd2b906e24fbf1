//! DataONE's exceptions, and their document.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::ids::{NodeId, Pid};
use super::text::{excerpt, word_enum};
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Namespace, Tag, ToXml, XmlError};

word_enum!(ErrorKind {
    InvalidRequest = "InvalidRequest",
    InvalidSystemMetadata = "InvalidSystemMetadata",
    UnsupportedType = "UnsupportedType",
    UnsupportedMetadataType = "UnsupportedMetadataType",
    NotAuthorized = "NotAuthorized",
    InvalidToken = "InvalidToken",
    InvalidCredentials = "InvalidCredentials",
    NotFound = "NotFound",
    AuthenticationTimeout = "AuthenticationTimeout",
    IdentifierNotUnique = "IdentifierNotUnique",
    VersionMismatch = "VersionMismatch",
    InsufficientResources = "InsufficientResources",
    ServiceFailure = "ServiceFailure",
    NotImplemented = "NotImplemented",
    SynchronizationFailed = "SynchronizationFailed",
});

impl ErrorKind {
    pub fn status(self) -> u16 {
        match self {
            Self::InvalidRequest
            | Self::InvalidSystemMetadata
            | Self::UnsupportedType
            | Self::UnsupportedMetadataType => 400,
            Self::NotAuthorized | Self::InvalidToken | Self::InvalidCredentials => 401,
            Self::NotFound => 404,
            Self::AuthenticationTimeout => 408,
            Self::IdentifierNotUnique | Self::VersionMismatch => 409,
            Self::InsufficientResources => 413,
            Self::ServiceFailure => 500,
            Self::NotImplemented => 501,
            Self::SynchronizationFailed => 0,
        }
    }

    pub fn because(self, description: impl Display) -> ApiError {
        ApiError { kind: self, status: self.status(), description: description.to_string() }
    }
}

/// A refusal, ours or a peer's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{kind}: {description}")]
pub struct ApiError {
    pub kind: ErrorKind,
    pub status: u16,
    pub description: String,
}

impl ApiError {
    /// The caller should try again shortly.
    pub fn unavailable(description: impl Display) -> Self {
        ErrorKind::ServiceFailure.because(description).with_status(503)
    }

    pub fn unknown_object(pid: &Pid) -> Self {
        ErrorKind::NotFound.because(format_args!("no object has the identifier {pid}"))
    }

    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }
}

/// The number by which DataONE tells which method raised which exception.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DetailCode(pub u32);

impl DetailCode {
    /// For an exception to which the specification gives no code.
    pub const UNSPECIFIED: Self = Self(0);
    pub const SYNCHRONIZATION_FAILED: Self = Self(6001);
}

impl Display for DetailCode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// An exception as it is sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ErrorDocument {
    pub error: ApiError,
    pub detail_code: DetailCode,
    pub pid: Option<Pid>,
    pub node: Option<NodeId>,
}

impl FromXml for ErrorDocument {
    const ROOT: &str = "error";
    const QUALIFIED: bool = false;

    fn read(element: &Element) -> Result<Self, XmlError> {
        let name: String = element.attribute("name")?;
        // Metacat may give the Java class's full name.
        let kind = name.rsplit('.').next().and_then(|name| name.parse().ok());
        let description = element.all("description").next().map_or("", Element::text);
        let error = kind.unwrap_or(ErrorKind::ServiceFailure).because(excerpt(description, 400));
        let pid = |attribute: &str| element.attribute(attribute).ok();
        // A peer may put any text there, and nothing that we do depends on it.
        let detail_code =
            element.attribute("detailCode").map_or(DetailCode::UNSPECIFIED, DetailCode);
        Ok(Self {
            error,
            detail_code,
            pid: pid("identifier").or_else(|| pid("pid")),
            node: element.attribute("nodeId").ok(),
        })
    }
}

impl ErrorDocument {
    fn write_with(&self, tag: Tag<'_>, pid_attribute: PidAttribute) {
        tag.attribute("name", self.error.kind)
            .attribute("errorCode", self.error.status)
            .attribute("detailCode", self.detail_code)
            .optional_attribute(pid_attribute.as_str(), self.pid.as_ref())
            .optional_attribute("nodeId", self.node.as_ref())
            .children(|xml| xml.value("description", &self.error.description));
    }
}

impl ToXml for ErrorDocument {
    const ROOT: &str = "error";
    const NAMESPACE: Namespace = Namespace::None;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        self.write_with(tag, PidAttribute::Identifier);
    }
}

word_enum!(
    /// The attribute of an exception that names the object. Metacat reads only `pid`. The schema has
    /// only `identifier`, and GMN refuses a document that breaks the schema.
    PidAttribute { Identifier = "identifier", Pid = "pid" }
);

/// The `message` of a `synchronizationFailed` call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ComplaintDocument {
    pub document: ErrorDocument,
    pub pid_attribute: PidAttribute,
}

impl FromXml for ComplaintDocument {
    const ROOT: &str = "error";
    const QUALIFIED: bool = false;

    fn read(element: &Element) -> Result<Self, XmlError> {
        let pid_attribute = match element.optional_attribute::<String>("pid")? {
            Some(_) => PidAttribute::Pid,
            None => PidAttribute::Identifier,
        };
        Ok(Self { document: ErrorDocument::read(element)?, pid_attribute })
    }
}

impl ToXml for ComplaintDocument {
    const ROOT: &str = "error";
    const NAMESPACE: Namespace = Namespace::None;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        self.document.write_with(tag, self.pid_attribute);
    }
}
