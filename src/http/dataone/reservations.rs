//! These handlers reserve an identifier for an object that does not exist yet.

use super::call::{Answer, ApiCall, done};
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::types::ErrorKind::{InvalidRequest, NotAuthorized, NotFound};
use crate::types::{ApiError, Pid, Subject, url};

async fn reserve_for_caller(call: &ApiCall, id: Pid) -> Answer {
    let reserve = Op::Reserve { id: id.clone(), caller: call.credential_holder().clone() };
    call.api.cluster.commit(Command::once(reserve)).await?;
    call.xml(&id)
}

/// The identifier is taken from the path, where libclient puts it too. Failing that it is the field
/// `id`, as the specification's prose calls it, or else the field `pid`.
pub async fn reserve(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    let id_field = call.params.optional("id")?;
    let id = if !call.tail.is_empty() {
        call.id().map_err(|error| InvalidRequest.because(error.description))?
    } else if let Some(id) = id_field {
        id
    } else {
        call.params.required("pid")?
    };
    reserve_for_caller(call, id).await
}

pub async fn generate(call: &ApiCall) -> Answer {
    call.require_credentials()?;
    if !call.params.required::<String>("scheme")?.eq_ignore_ascii_case("UUID") {
        return Err(InvalidRequest.because("scheme: only UUID is offered"));
    }
    let urn = uuid::Uuid::new_v4().urn().to_string();
    let id = urn.parse().map_err(|cause| InvalidRequest.because(cause))?;
    reserve_for_caller(call, id).await
}

/// The identifier that `hasReservation` asks about, and the readings of the subject.
///
/// The specification has `/reserve/{id}?subject=`, and libclient `/reserve/{id}/{subject}`. If neither
/// gives a subject, the caller's own is meant.
fn id_and_subjects(call: &ApiCall) -> Result<(Pid, Vec<Subject>), ApiError> {
    let mut subjects = call.params.subject_readings("subject")?;
    let mut encoded_id = call.tail.as_str();
    if subjects.is_empty()
        && let Some((id, encoded_subject)) = call.tail.split_once('/')
    {
        encoded_id = id;
        if let Ok(subject) = url::decode(encoded_subject).and_then(|text| text.parse()) {
            subjects.push(subject);
        }
    }
    let id = url::decode(encoded_id)
        .and_then(|text| text.parse())
        .map_err(|cause| InvalidRequest.because(cause))?;
    if subjects.is_empty()
        && let Some(own) = &call.caller().subject
    {
        subjects.push(own.clone());
    }
    Ok((id, subjects))
}

pub async fn has_reservation(call: &ApiCall) -> Answer {
    let (id, subjects) = id_and_subjects(call)?;
    let named = subjects.first().ok_or_else(|| InvalidRequest.because("subject: is missing"))?;
    let federation = call.federation();
    let lookup = call.store().read(move |view| {
        // The holder's links and groups count as they are now, and not as they were when it reserved.
        let holder = match view.reservation(&id, federation.earliest())? {
            Some(it) => Some(view.with_stored_names(&it.holder, &federation.node_subjects())?),
            None => None,
        };
        let is_in_use = view.row_of(&id)?.is_some() || view.is_series(&id)?;
        Ok((holder, is_in_use))
    });
    let (holder, is_in_use) = lookup.await?;
    let is_named = |holder: &Caller| {
        subjects.iter().any(|subject| !subject.is_symbolic() && holder.is(subject))
    };
    match holder {
        Some(holder) if !is_in_use && is_named(&holder) => done(),
        None if !is_in_use => Err(NotFound.because("the identifier is not reserved")),
        _ => Err(NotAuthorized
            .because(format_args!("the identifier is in use, or not reserved for {named}"))),
    }
}
