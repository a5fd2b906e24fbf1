//! These handlers take records and documents that are sent to us rather than harvested.

use super::call::{Answer, ApiCall};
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

/// The `sysmeta` part of the request, parsed and validated.
pub fn system_metadata(call: &ApiCall) -> Result<SystemMetadata, ApiError> {
    let bytes = call.params.required_bytes("sysmeta")?;
    let meta =
        SystemMetadata::from_xml(bytes).map_err(|cause| InvalidSystemMetadata.because(cause))?;
    if let Some(flaw) = flaw_in(&meta) {
        return Err(InvalidSystemMetadata.because(flaw));
    }
    Ok(meta)
}

/// The `sysmeta` that a Coordinating Node sent for `pid`. Only an admin may send it.
pub fn submitted(call: &ApiCall) -> Result<SystemMetadata, ApiError> {
    call.caller().require_admin()?;
    let pid: Pid = call.params.required("pid")?;
    let meta = system_metadata(call)?;
    if pid != meta.pid {
        return Err(InvalidRequest.because(format_args!(
            "pid is {pid}, but the system metadata is that of {}",
            meta.pid
        )));
    }
    Ok(meta)
}

pub async fn register(call: &ApiCall) -> Answer {
    let meta = Box::new(submitted(call)?);
    let pid = meta.pid.clone();
    let change = Change::Register { meta, document: None, caller: call.caller().clone() };
    let registered = call.api.pids.change(ChangeRequest::new(pid.clone(), change)).await;
    match registered.map_err(ApiError::from) {
        Ok(()) => call.xml(&pid),
        // The specification does not declare IdentifierNotUnique for this method.
        Err(error) if error.kind == IdentifierNotUnique => {
            Err(InvalidRequest.because(error.description))
        }
        Err(error) => Err(error),
    }
}

pub async fn create(call: &ApiCall) -> Answer {
    let meta = Box::new(submitted(call)?);
    let bytes = call.params.required_bytes("object")?.clone();
    let mut digest = match Digest::for_object(&meta) {
        Some(digest) if call.federation().keeps_document(&meta) => digest,
        _ => {
            return Err(
                UnsupportedType.because("only science metadata and resource maps are kept here")
            );
        }
    };
    let (bytes, (checksum, has_right_size)) = blocking(move || {
        digest.update(&bytes);
        Ok((bytes, digest.finish()))
    })
    .await?;
    if checksum != meta.checksum || !has_right_size {
        let size = bytes.len();
        return Err(InvalidSystemMetadata
            .because(format_args!("the object has {size} bytes and the checksum {checksum}")));
    }
    let mut spool = Spool::new(&call.api.cluster);
    spool.write(&bytes).await?;
    let (document, last_chunk) = spool.upload().await?;
    let pid = meta.pid.clone();
    let change = Change::Register { meta, document: Some(document), caller: call.caller().clone() };
    let request = ChangeRequest::new(pid.clone(), change).with_last_chunk(Some(last_chunk));
    call.api.pids.change(request).await?;
    call.xml(&pid)
}

pub async fn echo(call: &ApiCall) -> Answer {
    call.xml(&system_metadata(call)?)
}
