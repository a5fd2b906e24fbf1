//! Reserving an identifier for an object that is yet to come.

use super::call::{Answer, Call, done};
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::types::ErrorKind::{InvalidRequest, NotAuthorized, NotFound};
use crate::types::{Pid, Subject, url};

async fn reserve_for_caller(call: &Call, id: Pid) -> Answer {
    call.api
        .cluster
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
    let now = call.federation().earliest();
    let lookup = call.store().read(move |view| {
        Ok((view.reservation(&id, now)?, view.row_of(&id)?.is_some() || view.is_series(&id)?))
    });
    let is_holder = |holder: &Caller| subjects.iter().any(|it| !it.is_symbolic() && holder.is(it));
    match lookup.await? {
        (Some(reservation), false) if is_holder(&reservation.holder) => done(),
        (None, false) => Err(NotFound.because("the identifier is not reserved")),
        _ => Err(NotAuthorized
            .because(format_args!("the identifier is in use, or not reserved for {named}"))),
    }
}
