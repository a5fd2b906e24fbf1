//! Formats, identifiers, and records that come from a Coordinating Node rather than a harvest.

use super::call::{Answer, Call, done};
use super::nodes::catch_up_briefly;
use crate::actors::{Order, Spool};
use crate::client::Digest;
use crate::rules::access::Caller;
use crate::rules::change::Change;
use crate::rules::take_in::flaw_in;
use crate::store::{Command, Op, blocking};
use crate::types::ErrorKind::{
    IdentifierNotUnique, InvalidRequest, InvalidSystemMetadata, NotAuthorized, NotFound,
    UnsupportedType,
};
use crate::types::xml::FromXml;
use crate::types::{
    AlgorithmList, ApiError, FormatId, FormatList, Pid, Subject, SystemMetadata, Timestamp, url,
};

pub async fn formats(call: &Call) -> Answer {
    catch_up_briefly(call).await;
    call.xml(&FormatList(call.hub().store.cached().registry.formats.values().cloned().collect()))
}

pub async fn format(call: &Call) -> Answer {
    catch_up_briefly(call).await;
    let (id, registry): (FormatId, _) = (call.id()?, call.hub().store.cached().registry);
    call.xml(
        registry
            .formats
            .get(&id)
            .ok_or_else(|| NotFound.because(format_args!("no format has the identifier {id}")))?,
    )
}

pub async fn algorithms(call: &Call) -> Answer {
    call.xml(&AlgorithmList)
}

async fn reserve_for_caller(call: &Call, id: Pid) -> Answer {
    call.hub()
        .commit(Command::once(Op::Reserve { id: id.clone(), caller: call.caller().clone() }))
        .await?;
    call.xml(&id)
}

/// libclient has the identifier in the path too, and the specification's prose calls the field `id`.
pub async fn reserve(call: &Call) -> Answer {
    call.require_credentials()?;
    let id = match call.params.optional("id")? {
        _ if !call.tail.is_empty() => {
            call.id().map_err(|error| InvalidRequest.because(error.description))?
        }
        Some(id) => id,
        None => call.params.required("pid")?,
    };
    reserve_for_caller(call, id).await
}

pub async fn generate(call: &Call) -> Answer {
    call.require_credentials()?;
    if !call.params.required::<String>("scheme")?.eq_ignore_ascii_case("UUID") {
        return Err(InvalidRequest.because("scheme: only UUID is offered"));
    }
    reserve_for_caller(
        call,
        uuid::Uuid::new_v4().urn().to_string().parse().map_err(|it| InvalidRequest.because(it))?,
    )
    .await
}

/// The specification has `/reserve/{id}?subject=`, and libclient `/reserve/{id}/{subject}`.
pub async fn has_reservation(call: &Call) -> Answer {
    let mut subjects = call.params.subject_readings("subject")?;
    let mut id = call.tail.as_str();
    if let Some((own, subject)) = call.tail.split_once('/').filter(|_| subjects.is_empty()) {
        id = own;
        subjects.extend(url::decode(subject).and_then(|it| it.parse::<Subject>()));
    }
    let id: Pid =
        url::decode(id).and_then(|it| it.parse()).map_err(|cause| InvalidRequest.because(cause))?;
    subjects.extend(call.caller().subject.clone().filter(|_| subjects.is_empty()));
    let named = subjects.first().ok_or_else(|| InvalidRequest.because("subject: is missing"))?;
    let lookup = call.hub().store.read(move |view| {
        Ok((
            view.reservation(&id, Timestamp::now())?,
            view.row_of(&id)?.is_some() || view.is_series(&id)?,
        ))
    });
    let is_holder = |holder: &Caller| subjects.iter().any(|it| !it.is_symbolic() && holder.is(it));
    match lookup.await? {
        (Some(reservation), false) if is_holder(&reservation.holder) => done(),
        (None, false) => Err(NotFound.because("the identifier is not reserved")),
        _ => Err(NotAuthorized
            .because(format_args!("the identifier is in use, or not reserved for {named}"))),
    }
}

pub fn system_metadata(call: &Call) -> Result<SystemMetadata, ApiError> {
    let bytes = call
        .params
        .bytes("sysmeta")?
        .ok_or_else(|| InvalidRequest.because("sysmeta: is missing"))?;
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
    match call.hub().change(Order::new(pid.clone(), change)).await.map_err(ApiError::from) {
        // This method has no IdentifierNotUnique.
        Err(taken) if taken.kind == IdentifierNotUnique => {
            Err(InvalidRequest.because(taken.description))
        }
        outcome => outcome.and_then(|()| call.xml(&pid)),
    }
}

pub async fn create(call: &Call) -> Answer {
    let meta = Box::new(submitted(call)?);
    let bytes = call
        .params
        .bytes("object")?
        .ok_or_else(|| InvalidRequest.because("object: is missing"))?
        .clone();
    let digest =
        Digest::for_object(&meta).filter(|_| call.hub().federation().keeps_document(&meta));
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
    let mut spool = Spool::new(call.hub());
    spool.write(&bytes).await?;
    let (document, last_chunk) = spool.upload().await?;
    let (pid, change) = (
        meta.pid.clone(),
        Change::Register { meta, document: Some(document), caller: call.caller().clone() },
    );
    call.hub().change(Order::new(pid.clone(), change).with_last_chunk(Some(last_chunk))).await?;
    call.xml(&pid)
}

pub async fn echo(call: &Call) -> Answer {
    call.xml(&system_metadata(call)?)
}
