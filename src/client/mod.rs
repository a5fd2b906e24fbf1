//! Typed calls to DataONE nodes, within each node's limits.
//!
//! `calls` has DataONE's methods. Each passes the node's `gate`, and `send` carries it over a
//! connection from the pool in `transport`.

mod calls;
mod form;
mod gate;
mod reply;
mod send;
mod transport;

pub use calls::{Digest, NodeClient, NodeRecord};
#[cfg(test)]
pub use form::Form;
pub use gate::{Gate, Priority, Slots};
pub use reply::Reply;
pub use send::Outgoing;
pub use transport::{Network, Transport};

use crate::types::{ApiError, ErrorKind};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum CallError {
    /// The call was not made: the breaker is open, or this host may not call the node now.
    #[error("the call was held back")]
    HeldBack,
    /// The request was not sent, most often because no connection could be made.
    #[error("{0}")]
    Unreachable(String),
    /// The request was sent, but no whole answer came.
    #[error("{0}")]
    Broken(String),
    /// The node answered with a DataONE error.
    #[error(transparent)]
    Refused(ApiError),
    /// Any other failure, or a maintenance page that came as a success: the status and what came
    /// with it.
    #[error("HTTP {0} {1}")]
    Status(u16, String),
    /// An answer that is not what the call should bring, or a redirect that is not followed.
    #[error("{0}")]
    Malformed(String),
}

impl CallError {
    /// The error for a maintenance page that came with the status of a success.
    pub fn web_page() -> Self {
        Self::Status(200, "with a web page or nothing instead of what was asked for".into())
    }

    /// Whether the node answered with a DataONE error of this kind.
    pub fn is(&self, kind: ErrorKind) -> bool {
        matches!(self, Self::Refused(error) if error.kind == kind)
    }

    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Refused(error) => Some(error.status),
            Self::Status(status, _) => Some(*status),
            _ => None,
        }
    }

    /// Whether the failure says nothing about what was asked for, so that the call is worth repeating.
    pub fn is_transient(&self) -> bool {
        self.is_outage() || *self == Self::HeldBack
    }

    /// Whether the node as a whole may be away, rather than failing for the object asked for.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Broken(_))
            || matches!(self.status(), Some(429 | 502..=504))
    }
}
