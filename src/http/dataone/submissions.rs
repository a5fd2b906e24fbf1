//! Records and documents that are handed to us rather than harvested.

use super::call::{Answer, Call};
use crate::actors::Spool;
use crate::client::Digest;
use crate::model::change::Change;
use crate::model::rpc::ChangeRequest;
use crate::rules::harvest::ingest::flaw_in;
use crate::store::blocking;
use crate::types::ErrorKind::{
    IdentifierNotUnique, InvalidRequest, InvalidSystemMetadata, UnsupportedType,
};
use crate::types::xml::FromXml;
use crate::types::{ApiError, Pid, SystemMetadata};

pub fn system_metadata(call: &Call) -> Result<SystemMetadata, ApiError> {
    let bytes = call.params.required_bytes("sysmeta")?;
    let meta =
        SystemMetadata::from_xml(bytes).map_err(|cause| InvalidSystemMetadata.because(cause))?;
    flaw_in(&meta).map_or(Ok(meta), |flaw| Err(InvalidSystemMetadata.because(flaw)))
}

/// The `sysmeta` that a Coordinating Node sent for `pid`.
pub fn submitted(call: &Call) -> Result<SystemMetadata, ApiError> {
    call.caller().require_admin()?;
    let (pid, meta): (Pid, _) = (call.params.required("pid")?, system_metadata(call)?);
    if pid != meta.pid {
        return Err(InvalidRequest.because(format_args!(
            "pid is {pid}, but the system metadata is that of {}",
            meta.pid
        )));
    }
    Ok(meta)
}

pub async fn register(call: &Call) -> Answer {
    let meta = Box::new(submitted(call)?);
    let (pid, change) = (
        meta.pid.clone(),
        Change::Register { meta, document: None, caller: call.caller().clone() },
    );
    match call
        .api
        .pids
        .change(ChangeRequest::new(pid.clone(), change))
        .await
        .map_err(ApiError::from)
    {
        // This method has no IdentifierNotUnique.
        Err(taken) if taken.kind == IdentifierNotUnique => {
            Err(InvalidRequest.because(taken.description))
        }
        outcome => outcome.and_then(|()| call.xml(&pid)),
    }
}

pub async fn create(call: &Call) -> Answer {
    let meta = Box::new(submitted(call)?);
    let bytes = call.params.required_bytes("object")?.clone();
    let digest = Digest::for_object(&meta).filter(|_| call.federation().keeps_document(&meta));
    let mut digest = digest.ok_or_else(|| {
        UnsupportedType.because("only science metadata and resource maps are kept here")
    })?;
    let (bytes, found) = blocking(move || {
        digest.update(&bytes);
        Ok((bytes, digest.finish()))
    })
    .await?;
    if found != (meta.checksum.clone(), true) {
        let (size, checksum) = (bytes.len(), found.0);
        return Err(InvalidSystemMetadata
            .because(format_args!("the object has {size} bytes and the checksum {checksum}")));
    }
    let mut spool = Spool::new(&call.api.cluster);
    spool.write(&bytes).await?;
    let (document, last_chunk) = spool.upload().await?;
    let (pid, change) = (
        meta.pid.clone(),
        Change::Register { meta, document: Some(document), caller: call.caller().clone() },
    );
    call.api
        .pids
        .change(ChangeRequest::new(pid.clone(), change).with_last_chunk(Some(last_chunk)))
        .await?;
    call.xml(&pid)
}

pub async fn echo(call: &Call) -> Answer {
    call.xml(&system_metadata(call)?)
}
