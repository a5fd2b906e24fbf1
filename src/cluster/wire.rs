//! This module decodes what another host has sent. The log's entries have the same encoding.

use std::fmt;

use serde::de::DeserializeOwned;

use crate::model::rpc::{Envelope, Request, TraceId};
use crate::model::unavailable::Unavailable;
use crate::model::version::ClusterVersion;

impl Envelope {
    /// Splits a message into its envelope and the content that follows.
    pub fn open(message: &[u8]) -> Result<(Self, &[u8]), Unavailable> {
        let (envelope, content) = postcard::take_from_bytes::<Self>(message).map_err(unreadable)?;
        if envelope.version > ClusterVersion::NEWEST {
            return Err(unreadable(format_args!("it is of version {}", envelope.version)));
        }
        Ok((envelope, content))
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unavailable> {
    postcard::from_bytes(bytes).map_err(unreadable)
}

/// The request, and the trace id that may follow it.
pub fn decode_request(bytes: &[u8]) -> Result<(Request, Option<TraceId>), Unavailable> {
    let (request, rest) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
    Ok((request, postcard::from_bytes(rest).unwrap_or(None)))
}

fn unreadable(cause: impl fmt::Display) -> Unavailable {
    Unavailable::other(format_args!("an unreadable message: {cause}"))
}
