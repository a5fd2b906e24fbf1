//! These are the methods of MNRead that serve one object's bytes, system metadata or checksum.

use std::io::Read;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hyper::header;

use super::SandboxNode;
use super::objects::{LocalObject, hash};
use super::service::{MnAnswer, MnRequest, on_disk};
use crate::http::{Response, respond};
use crate::types::{Algorithm, ApiError, ErrorKind, url};

const CHUNK_BYTES: u64 = 256 << 10;

/// Reads on a blocking thread, and hands the source back. A short chunk is the last.
async fn next_chunk(
    mut source: Box<dyn Read + Send>,
) -> Result<(Bytes, Box<dyn Read + Send>), ApiError> {
    on_disk(move || {
        let mut chunk = Vec::new();
        source.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
        Ok((chunk.into(), source))
    })
    .await
}

impl SandboxNode {
    /// Serves whatever the file holds, which need not be what the record says.
    pub(super) async fn bytes_of(&self, object: Arc<LocalObject>) -> MnAnswer {
        let mut response = respond::describing(&object.meta, Body::empty());
        response.headers_mut().remove(header::CONTENT_LENGTH);
        let source = on_disk(move || object.open()).await?;
        let (first, source) = next_chunk(source).await?;
        *response.body_mut() = if self.faults().endless_bodies {
            Body::from_stream(stream::repeat(Ok::<_, ApiError>(Bytes::from_static(&[b'x'; 4096]))))
        } else if (first.len() as u64) < CHUNK_BYTES {
            first.into()
        } else {
            let rest = stream::try_unfold(source, |source| async {
                let (chunk, source) = next_chunk(source).await?;
                Ok::<_, ApiError>(if chunk.is_empty() { None } else { Some((chunk, source)) })
            });
            Body::from_stream(stream::iter([Ok(first)]).chain(rest))
        };
        Ok(response)
    }

    pub(super) async fn get(&self, call: &MnRequest) -> MnAnswer {
        let object = self.readable(call)?;
        let Some(prefix) = self.faults().redirect else { return self.bytes_of(object).await };
        let mut response = respond::with_status(respond::empty(), 302);
        let location = prefix + &url::encode(object.meta.pid.as_str());
        respond::set_header(&mut response, header::LOCATION, location);
        Ok(response)
    }

    pub(super) fn system_metadata(&self, call: &MnRequest) -> MnAnswer {
        let object = self.readable(call)?;
        Ok(match self.faults.borrow().records.get(&object.meta.pid) {
            Some(text) => Response::new(text.clone().into()),
            None => respond::xml(&object.meta, call.version),
        })
    }

    pub(super) async fn checksum(&self, call: &MnRequest) -> MnAnswer {
        let object = self.readable(call)?;
        let faults = self.faults();
        let algorithm = call
            .params
            .optional("checksumAlgorithm")?
            .unwrap_or(object.meta.checksum.algorithm.clone());
        if faults.stored_checksums && algorithm == object.meta.checksum.algorithm {
            return Ok(respond::xml(&object.meta.checksum, call.version));
        }
        let is_offered =
            !faults.basic_algorithms || matches!(algorithm, Algorithm::Md5 | Algorithm::Sha1);
        let refusal =
            if self.is_metacat() { ErrorKind::ServiceFailure } else { ErrorKind::InvalidRequest };
        let hasher = match algorithm.hasher() {
            Some(hasher) if is_offered => hasher,
            _ => return Err(refusal.because("unknown checksum algorithm")),
        };
        let (checksum, _size) = on_disk(move || hash(object.open()?, hasher)).await?;
        Ok(respond::xml(&checksum, call.version))
    }
}
